// Turns mouse, wheel and touch events into taps, pans and zooms.

const tapTolerance = 6; // pixels that a pointer may move and still count as a tap

/**
 * @param {SVGElement} element
 * @param {GestureHandlers} on
 */
export function watchGestures(element, on) {
  /** @type {Map<number, Point>} */
  const pointers = new Map();
  let travelled = 0;
  const locate = (/** @type {MouseEvent} */ event) => {
    const { left, top } = element.getBoundingClientRect();
    return { x: event.clientX - left, y: event.clientY - top };
  };
  const distance = (/** @type {Point} */ a, /** @type {Point} */ b) => Math.hypot(a.x - b.x, a.y - b.y);

  element.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    element.setPointerCapture(event.pointerId);
    travelled = pointers.size ? Infinity : 0;
    pointers.set(event.pointerId, locate(event));
  });
  element.addEventListener("pointermove", (event) => {
    const from = pointers.get(event.pointerId);
    const to = locate(event);
    if (!from) return on.hover(to);
    pointers.set(event.pointerId, to);
    travelled += distance(from, to);
    if (travelled <= tapTolerance) return;
    const other = [...pointers.values()].find((at) => at !== to);
    if (other) on.zoom((distance(to, other) + 1) / (distance(from, other) + 1), other);
    else on.pan({ x: to.x - from.x, y: to.y - from.y });
  });
  element.addEventListener("pointerup", (event) => {
    if (pointers.delete(event.pointerId) && travelled <= tapTolerance) on.tap(locate(event), event);
  });
  element.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
  element.addEventListener("wheel", (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30);
    on.zoom(2 ** (-pixels / 300), locate(event));
  }, { passive: false });
}
