// The fitted models of screening_nb.storage.model_record, for one patient. Each function mirrors the Python of that name.
"use strict";

const ARRAYS = { uint8: Uint8Array, int16: Int16Array, int32: Int32Array, float32: Float32Array, float64: Float64Array };
const clip = (value, limit) => Math.min(Math.max(value, -limit), limit);
const total = (values) => values.reduce((sum, value) => sum + value, 0);
const dot = (first, second) => total(first.map((value, place) => value * second[place]));

// For JSON.parse: a packed array becomes a typed one.
function unpacked(_, value) {
  if (!value?.packed) return value;
  return new ARRAYS[value.type](Uint8Array.from(atob(value.packed), (letter) => letter.charCodeAt(0)).buffer);
}

// An entry has a `number`, or a label's `text` and `key`, or `isBlank`.
function encode(column, entries) {
  const entry = entries[column.field];
  let encoded = [entry.isBlank ? column.median : entry.number];
  if (column.levels) {
    const exact = column.levels.indexOf(entry.text);
    const found = entry.isBlank ? -1 : exact >= 0 ? exact : column.keys.lastIndexOf(entry.key);
    encoded = column.levels.map((_, place) => Number(place === found));
  }
  return column.hadMissing ? [...encoded, Number(Boolean(entry.isBlank))] : encoded;
}

function coxCurve(model, features) {
  const standard = features.map((value, place) => clip((value - model.centre[place]) / model.scale[place], 6));
  const ratio = Math.exp(clip(dot(standard, model.coefficients), 30));
  return model.baseline.map((hazard) => Math.exp(-ratio * hazard));
}

function additiveLogRatio(member, codes) {
  const score = (covariate) => member.scores[covariate][codes[covariate]];
  const products = member.pairs.map(([first, second]) => score(first) * score(second));
  return total(codes.map((code, covariate) => member.effects[covariate][code])) + dot(products, member.pairEffects);
}

// The overall log hazard ratio, and each step's departure from it, both with one value a step.
function forestLogRatios(forest, codes) {
  const steps = forest.stepPriors.length;
  const pooled = new Array(2 * steps).fill(0);
  for (let node of forest.roots) {
    while (forest.feature[node] >= 0) {
      node = forest.children[2 * node + Number(codes[forest.feature[node]] > forest.threshold[node])];
    }
    const first = 2 * steps * (-1 - forest.feature[node]);
    for (let place = 0; place < 2 * steps; place++) pooled[place] += forest.leafMeans[first + place] / forest.roots.length;
  }
  const [observed, expected] = [pooled.slice(0, steps), pooled.slice(steps)];
  const overall = (total(observed) + forest.prior) / (total(expected) + forest.prior);
  const byStep = forest.stepPriors.map((prior, step) => (observed[step] + prior * overall) / (expected[step] + prior));
  return [byStep.map(() => Math.log(overall)), byStep.map((ratio) => Math.log(ratio / overall))];
}

function ensembleCurve(model, features) {
  const codes = features.map((value, place) => model.cuts[place].filter((cut) => cut < value).length);
  const steps = model.exposure[0];
  const opinions = model.additive.map((member) => new Array(steps.length).fill(additiveLogRatio(member, codes)));
  if (model.forest) opinions.push(...forestLogRatios(model.forest, codes));
  const blended = (step) => dot(opinions.map((opinion) => opinion[step]), model.weights);
  const ratios = steps.map((_, step) => Math.exp(clip(blended(step), model.largestLogRatio)));
  return model.exposure.map((inEachStep) => Math.exp(-dot(ratios, inEachStep)));
}

// The event's curve ends with one more time than the competing event's: the horizon.
function oneMinusIncidence(event, competing) {
  const [first, second] = [[1, ...event], [1, ...competing]];
  return Math.min(Math.max(1 - total(second.map((spared, knot) => spared * (first[knot] - first[knot + 1]))), 0), 1);
}

// The chance of getting past each of the times for which the model was written out.
function predictCurve(model, entries) {
  if (model.kind === "competing") {
    return [oneMinusIncidence(predictCurve(model.event, entries), predictCurve(model.competing, entries))];
  }
  if (model.kind === "average") {
    const curves = model.models.map((one) => predictCurve(one, entries));
    return curves[0].map((_, time) => total(curves.map((curve) => curve[time])) / curves.length);
  }
  const features = model.columns.flatMap((column) => encode(column, entries));
  return (model.kind === "cox" ? coxCurve : ensembleCurve)(model, features.length ? features : [0]);
}

function interpolate(value, knots, scores) {
  const above = knots.findIndex((knot) => knot > value);
  if (above <= 0) return scores[above === 0 ? 0 : scores.length - 1];
  const part = (value - knots[above - 1]) / (knots[above] - knots[above - 1]);
  return scores[above - 1] + part * (scores[above] - scores[above - 1]);
}

// Whether the patient is so much commoner in the new population that the development data cannot stand for them.
function isLikeNobody(ratio, entries) {
  const valueOf = (feature) => encode(feature.column, entries)[feature.place];
  const terms = ratio.terms.map(({ features, above }) =>
    above === null
      ? features.reduce((product, one) => product * interpolate(valueOf(one), one.knots, one.scores), 1)
      : Number(valueOf(features[0]) > above));
  return Math.exp(ratio.intercept + dot(terms, ratio.coefficients)) > ratio.largest;
}
