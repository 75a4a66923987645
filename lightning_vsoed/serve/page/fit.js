// Draws whether the model fits, the results over the fitted curve, and their residuals.

import { html, svg } from "./dom.js";

const WIDTH = 220;
const HEIGHT = 110;
const LETTER = 8.5; // the width of a digit on an axis
const CENSORED = { "-1": "below the limit", 1: "above the limit" };
const AT_THE_BENCH = "Check your entries and the instrument. Keep every true result, and show this to whoever made the model.";

/** Gives the place of a value on an axis that runs from `start` to `end`. */
function scale({ low, high, log }, start, end) {
  const along = log ? Math.log : Number;
  return (value) => start + ((end - start) * (along(value) - along(low))) / (along(high) - along(low));
}

/** A censored result is a triangle that points to where its value lies. */
function mark(x, y, { label, censored }) {
  const title = svg("title", {}, label, censored !== 0 && `, ${CENSORED[censored]}`);
  if (!censored) return svg("circle", { class: "point", cx: x, cy: y, r: 3 }, title);
  const points = `${x - 4},${y + 3 * censored} ${x + 4},${y + 3 * censored} ${x},${y - 4 * censored}`;
  return svg("polygon", { class: "point censored", points }, title);
}

/** Each of `band` is [x, low, middle, high]. `place(point)` gives a point's x and y. */
function plot(label, { x, y, band }, points, place) {
  const widest = ({ ticks }) => LETTER * Math.max(...ticks.map(([, text]) => text.length), 0);
  const [left, right] = [Math.min(WIDTH / 2, 5 + widest(y)), WIDTH - widest(x) / 2];
  const [across, up] = [scale(x, left, right), scale(y, HEIGHT, 4)];
  const line = (index) => band.map((own) => `${across(own[0])},${up(own[index])}`);
  const centred = (at, below, text) => svg("text", { x: at, y: HEIGHT + below, "text-anchor": "middle" }, text);
  return svg(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT + 35}`, role: "img", "aria-label": label },
    svg("polygon", { class: "band", points: [...line(1), ...line(3).reverse()].join(" ") }),
    svg("polyline", { class: "curve", points: line(2).join(" ") }),
    svg("polyline", { class: "axis", points: `${left},4 ${left},${HEIGHT} ${right},${HEIGHT}` }),
    x.ticks.map(([value, text]) => centred(across(value), 15, text)),
    y.ticks.map(([value, text]) => svg("text", { x: left - 4, y: up(value) + 4, "text-anchor": "end" }, text)),
    centred((left + right) / 2, 31, x.title),
    points.map((point) => mark(across(place(point)[0]), up(place(point)[1]), point)),
  );
}

export function fitFigure({ name, points, chart, residuals }) {
  const triangles = points.some((point) => point.censored) ? " A triangle is a result beyond a limit." : "";
  return html(
    "figure",
    { class: "fit" },
    html(
      "figcaption",
      {},
      html("b", {}, name),
      html("span", {}, `The dots are your results, and the line is the model.${triangles}`),
    ),
    html(
      "div",
      { class: "charts" },
      plot(`The results for ${name} and the fit`, chart, points, ({ x, y }) => [x, y]),
      plot(`The residuals of ${name}`, residuals, points, ({ number, residual }) => [number, residual]),
    ),
  );
}

export function verdict({ fits, summary, findings, untested }) {
  const item = (text) => html("li", {}, text);
  return html(
    "div",
    { id: "verdict", class: fits ? undefined : "notice", role: "status" },
    html("b", {}, summary),
    !fits && html("p", {}, AT_THE_BENCH),
    html("ul", {}, findings.map(item)),
    html("ul", { class: "untested" }, untested.map(item)),
  );
}
