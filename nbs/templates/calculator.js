// The rule arrives as tables, worked out by screening_nb.reports.calculator. This script reads the fields and looks them up.
"use strict";

const rule = JSON.parse(document.getElementById("rule").textContent);
const controls = [...document.querySelectorAll(".field input, .field select")];
const HEADLINES = { eligible: "Eligible", ineligible: "Not eligible", withheld: "No decision" };
const NUMBER = /^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i;
const MAYBE_THOUSANDS = /^[+-]?[1-9]\d{0,2},\d{3}$/;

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

// The cell, unless one of the field's lists of covered values lacks the key.
function ifListed(field, key, cell) {
  const lacks = (list) => !list.common.includes(key) && !list.rare.some((start) => sha256(key).startsWith(start));
  const list = field.lists.find(lacks);
  return list ? refused(list.fault) : cell;
}

function numberCell(field, number) {
  return ifListed(field, numberKey(number), field.steps.filter((step) => step.from <= number).pop().cell);
}

function readNumber(field, text) {
  const narrow = text.replace(/[\uff01-\uff5e]/g, (wide) => wide.normalize("NFKC")); // from an East Asian keyboard
  const typed = narrow.replace("\u2212", "-");
  const number = Number(typed.replace(",", "."));
  if (!NUMBER.test(typed) || !Number.isFinite(number)) return refused("which is not a number");
  const cell = numberCell(field, number);
  if (MAYBE_THOUSANDS.test(typed)) {
    const whole = Number(typed.replace(",", ""));
    const other = numberCell(field, whole);
    if (!other.fault && JSON.stringify(other) !== JSON.stringify(cell)) {
      return refused(`which could be ${number} or ${whole}: type one of these`);
    }
  }
  return typed.includes(",") ? { ...cell, note: `Read as ${number}.` } : cell;
}

function readLabel(field, key) {
  return field.options.find((option) => option.key === key)?.cell ?? ifListed(field, key, field.other);
}

function read(field, control) {
  const text = control.value.trim();
  const key = labelKey(control.value);
  if (key === "") return { ...field.blank, field, shown: "blank", isBlank: true };
  return { ...(field.steps ? readNumber(field, text) : readLabel(field, key)), field, shown: text };
}

function sum(entries, part) {
  return entries.reduce((total, entry) => total + entry[part], 0);
}

// 1 if a line of the rule holds, 0 if it does not, null if a blank leaves it open, and undefined without an answer.
function answerTo(line, entries) {
  const own = line.fields.map((place) => entries[place]);
  const answers = own.map((entry) => entry.answers.find(([asked]) => asked === line.place)?.[1]);
  return [0, undefined, null, 1].find((answer) => answers.includes(answer));
}

function totalWords(entries) {
  const [low, high] = [sum(entries, "worst"), sum(entries, "best")].map(Math.abs).sort((a, b) => a - b);
  return `${low === high ? "" : `${low} to `}${high} point${high === 1 ? "" : "s"}`;
}

function decide(entries) {
  const labels = (some) => some.map((entry) => entry.field.label).join("; ");
  const faulty = entries.filter((entry) => entry.fault);
  if (faulty.length) {
    const wrong = faulty.filter((entry) => !entry.isBlank);
    const missing = faulty.filter((entry) => entry.isBlank);
    const faults = wrong.map((entry) => `${entry.field.label} is ${entry.shown}, ${entry.fault}.`);
    return ["withheld", ...faults, missing.length ? `The rule needs: ${labels(missing)}.` : ""];
  }
  if (rule.needed === null) return ["ineligible", rule.fails];

  const open = entries.filter((entry) => entry.worst < entry.best);
  const passes = sum(entries, "worst") >= rule.needed;
  if (!passes && sum(entries, "best") >= rule.needed) return ["withheld", `To decide, the rule needs: ${labels(open)}.`];

  const blanks = entries.filter((entry) => entry.isBlank && entry.answers.length);
  const failed = rule.lines.filter((line) => answerTo(line, entries) === 0).map((line) => line.text);
  const reason = rule.isCard
    ? `The total is ${totalWords(entries)}, ${passes ? rule.passes : rule.fails}.`
    : passes ? rule.passes : `${rule.fails}: ${failed.join("; ")}.`;
  return [passes ? "eligible" : "ineligible", reason, blanks.length ? `Left blank: ${labels(blanks)}.` : ""];
}

function write(id, text) {
  const element = document.getElementById(id);
  if (element && element.textContent !== text) element.textContent = text; // a screen reader speaks at every change
}

function update() {
  const entries = rule.fields.map((field, place) => read(field, controls[place]));
  entries.forEach((entry, place) => {
    const wrong = Boolean(entry.fault) && !entry.isBlank;
    controls[place].setAttribute("aria-invalid", wrong);
    write(`note-${place}`, wrong ? `${entry.shown}, ${entry.fault}.` : entry.note ?? "");
  });
  const untouched = entries.length > 0 && entries.every((entry) => entry.isBlank); // then it prints as an empty sheet
  for (const line of rule.lines) write(`line-${line.place}`, untouched ? "" : line.says[answerTo(line, entries)] ?? "");

  const [decision, ...sentences] = decide(entries);
  document.getElementById("decision").dataset.decision = decision;
  write("headline", HEADLINES[decision]);
  write("reason", [untouched ? "Nothing has been entered." : "", ...sentences].join(" ").trim());
  write("total", untouched || entries.some((entry) => entry.fault) ? "" : totalWords(entries));
}

function clear() {
  for (const control of controls) control.value = "";
  update();
  controls[0]?.focus();
}

for (const event of ["input", "change", "pageshow"]) window.addEventListener(event, update, true);
document.getElementById("clear").addEventListener("click", clear);
document.getElementById("print").addEventListener("click", () => window.print());
update();
