// The rule arrives as tables, worked out by screening_nb.reports.calculator. This script reads the fields and looks them up.
// It follows models.js.

const rule = JSON.parse(document.getElementById("rule").textContent, unpacked);
const controls = [...document.querySelectorAll(".field input, .field select")];
const HEADLINES = { eligible: "Eligible", ineligible: "Not eligible", withheld: "No decision" };
const NUMBER = /^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i;
const LIMIT_SIGN = new RegExp(`^${rule.limitSign}`);
const REACHES = {
  "<": (range, limit) => range.from < limit,
  "<=": (range, limit) => range.from <= limit,
  ">": (range, limit) => range.to > limit,
  ">=": (range, limit) => range.to >= limit,
};
const MAYBE_THOUSANDS = new RegExp(`^${rule.eitherWay}$`);
const ROUNDING = 1e-12; // a score that equals the threshold in Python can differ from it here, in the last bits
const confirmed = new Map(); // for a field's place, a number that is unusual or looks like a code, and is said to be true

// SHA-256 (FIPS 180-4), by which a rule recognises rare labels. The browser's own is absent on plain intranet pages.
function sha256(text) {
  const primes = [];
  for (let n = 2; primes.length < 64; n++) if (primes.every((prime) => n % prime)) primes.push(n);
  const fraction = (root) => ((root % 1) * 2 ** 32) | 0;
  const turn = (word, by) => (word >>> by) | (word << (32 - by));
  const bytes = new TextEncoder().encode(text);
  const padded = new Uint8Array(64 * Math.ceil((bytes.length + 9) / 64));
  const view = new DataView(padded.buffer);
  padded.set([...bytes, 0x80]);
  view.setUint32(padded.length - 4, 8 * bytes.length);

  let hash = primes.slice(0, 8).map((prime) => fraction(Math.sqrt(prime)));
  for (let block = 0; block < padded.length; block += 64) {
    const words = Array.from({ length: 16 }, (_, i) => view.getInt32(block + 4 * i));
    for (let i = 16; i < 64; i++) {
      const [x, y] = [words[i - 15], words[i - 2]];
      const mixed = (turn(x, 7) ^ turn(x, 18) ^ (x >>> 3)) + (turn(y, 17) ^ turn(y, 19) ^ (y >>> 10));
      words[i] = (words[i - 16] + words[i - 7] + mixed) | 0;
    }
    const last = words.reduce(([a, b, c, d, e, f, g, h], word, i) => {
      const choice = (turn(e, 6) ^ turn(e, 11) ^ turn(e, 25)) + ((e & f) ^ (~e & g));
      const majority = (turn(a, 2) ^ turn(a, 13) ^ turn(a, 22)) + ((a & b) ^ (a & c) ^ (b & c));
      const step = h + choice + fraction(Math.cbrt(primes[i])) + word;
      return [(step + majority) | 0, a, b, c, (d + step) | 0, e, f, g];
    }, hash);
    hash = hash.map((word, i) => (word + last[i]) | 0);
  }
  return hash.map((word) => (word >>> 0).toString(16).padStart(8, "0")).join("");
}

// Python's label_key: without case or spacing.
function labelKey(text) {
  return [...text].map((letter) => rule.folds[letter] ?? letter.toLowerCase()).join("");
}

// Python's value_key: a whole number in full, and any other as "%.6g", which rounds an exact half to even.
function numberKey(number) {
  if (Number.isInteger(number)) return BigInt(number).toString();
  const cutAtEvenHalf = number.toExponential(60).replace(/(\.\d{4}[02468])50*e/, "$1e");
  const rounded = Number(Number(cutAtEvenHalf).toPrecision(6));
  const [digits, power] = rounded.toExponential().split("e");
  return power >= -4 && power < 6 ? String(rounded) : `${digits}e${power[0]}${power.slice(1).padStart(2, "0")}`;
}

function refused(fault) {
  return { fault, worst: 0, best: 0, answers: [] };
}

// The first of the field's lists of covered values that lacks the key.
function listWithout(field, key) {
  return field.lists.find((list) => !list.common.includes(key) && !list.rare.some((start) => sha256(key).startsWith(start)));
}

function numberEntry(field, number, isTrue) {
  const step = field.steps.filter((one) => one.from <= number).pop();
  const list = listWithout(field, numberKey(number));
  const cell = list ? refused(list.fault) : isTrue && step.cell.ifTrue ? step.cell.ifTrue : step.cell;
  return { ...cell, field, number };
}

function labelEntry(field, text) {
  const key = labelKey(text);
  const list = listWithout(field, key);
  const cell = field.options.find((option) => option.key === key)?.cell ?? (list ? refused(list.fault) : field.other);
  return { ...cell, field, text, key };
}

// One of <, <=, > and >=, however a value at a limit spells it; "" for any other text.
function signOf(text) {
  if (!LIMIT_SIGN.test(text)) return "";
  return `${/^=?[<≤≦⩽]/.test(text) ? "<" : ">"}${/^[<>](?!=)/.test(text) ? "" : "="}`;
}

// A value at a limit is covered if the limit is. It then counts for the worst and the best of all that it could be.
function limitEntry(field, sign, number, isTrue) {
  const limit = Number(number.toPrecision(7));
  const entry = numberEntry(field, limit, isTrue);
  const isKnown = field.limits?.some((known) => known[0] === sign && known[1] === limit) ?? true;
  if (!isKnown) return { ...refused(rule.unknownLimit), field, number };
  if (entry.fault) return entry;
  const ranges = field.ranges.filter((range) => REACHES[sign](range, limit));
  const answers = ranges[0].answers.map(([line, answer], place) =>
    [line, ranges.every((range) => range.answers[place][1] === answer) ? answer : null]);
  const [worst, best] = [Math.min(...ranges.map((one) => one.worst)), Math.max(...ranges.map((one) => one.best))];
  return { ...entry, worst, best, answers };
}

function readNumber(field, text, place) {
  const sign = signOf(text);
  const entryFor = (value, isTrue) => (sign ? limitEntry(field, sign, value, isTrue) : numberEntry(field, value, isTrue));
  const typed = text.replace(LIMIT_SIGN, "").replace("\u2212", "-");
  const number = Number(typed.replace(",", "."));
  if (!NUMBER.test(typed) || !Number.isFinite(number)) return { ...refused("which is not a number"), field };
  const entry = entryFor(number, confirmed.get(place) === number);
  const whole = MAYBE_THOUSANDS.test(typed) ? entryFor(Number(typed.replace(/[.,]/, ""))) : null;
  if (whole && !whole.fault) entry.orElse = whole;

  const notes = [typed.includes(",") || entry.orElse ? `Read as ${sign}${number}.` : ""];
  const isUnusual = Boolean(field.usual) && (number < field.usual[0] || number > field.usual[1]);
  const isConfirmed = confirmed.get(place) === number;
  if (isConfirmed) notes.push("Confirmed as the true value.");
  else if (isUnusual) notes.push(`Unusually ${number < field.usual[0] ? "low" : "high"}: check the unit.`);
  return { ...entry, note: notes.join(" ").trim(), isDoubted: isUnusual && !isConfirmed && !entry.fault };
}

// As the reader of files does: a spelling is made plain, or taken for a blank, unless the rule knows it as a label.
function read(field, control, place) {
  const isKnown = (text) => !field.steps && field.lists.length > 0 && text !== "" && !listWithout(field, labelKey(text));
  let text = control.value.replace(/[\ufeff\u200b]/g, "").normalize("NFC").trim();
  if (!isKnown(text)) text = [...text].map((letter) => rule.narrow[letter] ?? letter).join("").trim();
  if (labelKey(text) === "" || (rule.missing.includes(text.toLowerCase()) && !isKnown(text))) {
    return { ...field.blank, field, shown: "blank", isBlank: true, note: text ? "Read as a blank." : "" };
  }
  if (field.steps) return { ...readNumber(field, text, place), shown: text };
  const isFraction = /^-?(0|[1-9]\d{0,14})[.,]\d+$/.test(text) && !(text.includes(",") && MAYBE_THOUSANDS.test(text));
  return { ...labelEntry(field, isFraction && !isKnown(text) ? String(Number(text.replace(",", "."))) : text), shown: text };
}

function sum(entries, part) {
  return total(entries.map((entry) => entry[part]));
}

// 1 if a criterion holds, 0 if it does not, null if a blank or an interval leaves it open, and undefined without an answer.
function answerTo(line, entries) {
  const own = line.fields.map((place) => entries[place]);
  const answers = own.map((entry) => entry.answers.find(([asked]) => asked === line.place)?.[1]);
  return [0, undefined, null, 1].find((answer) => answers.includes(answer));
}

function totalWords(entries) {
  const [low, high] = [sum(entries, "worst"), sum(entries, "best")].map(Math.abs).sort((a, b) => a - b);
  return `${low === high ? "" : `${low} to `}${high} point${high === 1 ? "" : "s"}`;
}

// A risk beside the cut-off, with as many decimals as it takes to tell them apart.
function riskWords(part, risk, passes) {
  const [own, cutOff] = [100 * risk, 100 * part.cutOff];
  const decimals = [1, 2, 3, 4, 5, 6].find((digits) => own.toFixed(digits) !== cutOff.toFixed(digits)) ?? 1;
  return `${part.riskOf} ${own.toFixed(decimals)}%, ${passes ? part.passes : part.fails} of ${cutOff.toFixed(decimals)}%.`;
}

function labels(entries) {
  return entries.map((entry) => entry.field.label).join("; ");
}

function withheld(...sentences) {
  return { decision: "withheld", sentences };
}

// With further outcomes or horizons, the score is set by the worst ratio of risk to limit.
function byModel(entries) {
  const parts = [rule, ...(rule.further ?? [])];
  const survivals = parts.map((part) => predictCurve(part.model, entries)[0]);
  const scores = parts.map((part, place) => (rule.further ? Math.max(1 - part.weight * (1 - survivals[place]), 0) : rule.sign * survivals[place]));
  const passes = scores.map((score) => score >= rule.needed - ROUNDING);
  const sentences = parts.map((part, place) => riskWords(part, 1 - survivals[place], passes[place]));
  return { decision: passes.every(Boolean) ? "eligible" : "ineligible", sentences, score: Math.min(...scores), risk: 1 - survivals[0] };
}

function byRanking(entries) {
  const [worst, best] = [sum(entries, "worst"), sum(entries, "best")];
  const passes = worst >= rule.needed;
  if (!passes && best >= rule.needed) {
    const open = entries.filter((entry) => entry.worst < entry.best);
    const needs = open.map((entry) => `${entry.field.label}${entry.isBlank ? "" : ` as a measured value, not ${entry.shown}`}`);
    return withheld(`To decide, the rule needs: ${needs.join("; ")}.`);
  }
  const failed = rule.lines.filter((line) => answerTo(line, entries) === 0).map((line) => line.text);
  const reason = rule.isCard
    ? `The total is ${totalWords(entries)}, ${passes ? rule.passes : rule.fails}.`
    : passes ? rule.passes : `${rule.fails}: ${failed.join("; ")}.`;
  return { decision: passes ? "eligible" : "ineligible", sentences: [reason], score: passes ? worst : best };
}

function decide(entries) {
  const faulty = entries.filter((entry) => entry.fault);
  if (faulty.length) {
    const missing = faulty.filter((entry) => entry.isBlank);
    const faults = faulty.filter((entry) => !entry.isBlank).map((entry) => `${entry.field.label} is ${entry.shown}, ${entry.fault}.`);
    return withheld(...faults, missing.length ? `The rule needs: ${labels(missing)}.` : "");
  }
  if (rule.needsOne && entries.every((entry) => entry.isBlank || !entry.field.decides)) return withheld("The rule needs some values.");
  if (rule.ratio && isLikeNobody(rule.ratio, entries)) return withheld("The development data have almost nobody like this patient.");
  if (rule.needed === null) return { decision: "ineligible", sentences: [rule.fails] };
  return rule.model ? byModel(entries) : byRanking(entries);
}

function replaced(entries, changes) {
  return entries.map((entry, place) => changes.get(place) ?? entry);
}

// The places whose change alters the decision: by itself or, failing that, together with the others.
function telling(entries, changes, differs) {
  const alone = [...changes].filter((change) => differs(decide(replaced(entries, new Map([change])))));
  if (alone.length || !changes.size) return alone.map(([place]) => place);
  return differs(decide(replaced(entries, changes))) ? [...changes.keys()] : [];
}

// Ask about a number such as 2.500, if the decision depends on whether its mark sets off thousands.
function queried(entries) {
  const { decision } = decide(entries);
  const others = new Map(entries.flatMap((entry, place) => (entry.orElse ? [[place, entry.orElse]] : [])));
  const doubtful = telling(entries, others, (other) => other.decision !== decision);
  return entries.map((entry, place) => {
    if (!doubtful.includes(place) && !(entry.fault && entry.orElse)) return entry;
    const [small, large] = [entry.number, entry.orElse.number];
    return { ...entry, ...refused(`which could be ${small} or ${large}: type ${small.toFixed(4)} or ${large}`), note: "" };
  });
}

// The places, of those that are in doubt, at which some usual value would reverse the decision.
function thatMatter(entries, result, isInDoubt) {
  if (result.score === undefined) return [];
  const direction = result.decision === "eligible" ? -1 : 1;
  const changes = new Map();
  entries.forEach(({ field }, place) => {
    if (!isInDoubt(entries[place]) || !field.decides) return;
    let furthest = 0;
    for (const value of field.trials) {
      const filled = field.steps ? numberEntry(field, value) : labelEntry(field, value);
      const move = direction * (decide(replaced(entries, new Map([[place, filled]]))).score - result.score);
      if (move > furthest) {
        furthest = move;
        changes.set(place, filled);
      }
    }
  });
  return telling(entries, changes, (other) => other.score !== undefined && other.decision !== result.decision);
}

// Nobody is eligible on an unusual value until it is confirmed, or turned away by one.
function unconfirmed(entries, result) {
  if (result.decision === "eligible") return entries.filter((entry) => entry.isDoubted);
  return thatMatter(entries, result, (entry) => entry.isDoubted).map((place) => entries[place]);
}

function write(id, text) {
  const element = document.getElementById(id);
  if (element && element.textContent !== text) element.textContent = text; // a screen reader speaks at every change
}

function noteOn(entry, result, matters) {
  if (!entry.isBlank) return entry.fault ? `${entry.shown}, ${entry.fault}. ${entry.ifTrue ? "" : entry.note ?? ""}` : entry.note ?? "";
  const isNeeded = entry.fault || (result.decision === "withheld" && entry.worst < entry.best);
  return `${entry.note} ${isNeeded ? "Needed for a decision." : matters ? "A value here could change the decision." : ""}`;
}

function update() {
  const entries = queried(rule.fields.map((field, place) => read(field, controls[place], place)));
  const untouched = controls.length > 0 && controls.every((control) => control.value === ""); // it then prints as a worksheet
  const asTyped = decide(entries);
  const toConfirm = unconfirmed(entries, asTyped);
  const result = toConfirm.length ? withheld(`Check the unit of: ${labels(toConfirm)}. Then correct the value, or confirm it.`) : asTyped;
  const mattering = thatMatter(entries, result, (entry) => entry.isBlank);
  entries.forEach((entry, place) => {
    controls[place].setAttribute("aria-invalid", Boolean(entry.fault) && !entry.isBlank);
    write(`note-${place}`, untouched ? "" : noteOn(entry, result, mattering.includes(place)).trim());
    write(`points-${place}`, untouched || entry.fault ? "" : totalWords([entry]));
    const button = document.getElementById(`true-${place}`);
    if (button) button.hidden = !(entry.isDoubted || (entry.fault && entry.ifTrue));
  });
  for (const line of rule.lines) write(`line-${line.place}`, untouched ? "" : rule.says[answerTo(line, entries)] ?? "");
  write("total", untouched || entries.some((entry) => entry.fault) ? "" : totalWords(entries));

  const blanks = entries.filter((entry) => entry.isBlank && entry.field.decides && result.score !== undefined);
  const caution = mattering.length ? `Filling in could change the decision: ${labels(mattering.map((place) => entries[place]))}.` : "";
  const aside = caution || (blanks.length ? `Left blank: ${labels(blanks)}.` : "");
  const box = document.getElementById("decision");
  document.body.classList.toggle("untouched", untouched);
  Object.assign(box.dataset, { decision: result.decision, risk: result.risk ?? "" });
  write("headline", HEADLINES[result.decision]);
  write("reason", untouched && result.decision === "withheld" ? "" : [...result.sentences, aside].filter(Boolean).join(" "));
  box.classList.toggle("tall", box.offsetHeight > window.innerHeight / 4); // it would hide the fields
}

function clear() {
  for (const control of controls) control.value = "";
  confirmed.clear();
  update();
  controls[0]?.focus();
}

rule.fields.forEach((field, place) => {
  document.getElementById(`true-${place}`)?.addEventListener("click", () => {
    confirmed.set(place, read(field, controls[place], place).number);
    update();
  });
});
for (const event of ["input", "change", "pageshow"]) window.addEventListener(event, update, true);
document.getElementById("clear").addEventListener("click", clear);
document.getElementById("print").addEventListener("click", () => window.print());
update();
