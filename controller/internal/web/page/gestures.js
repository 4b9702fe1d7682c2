// Turns mouse, wheel and fingers into taps, pans and zooms.

const slop = 6; // pixels that a tap may slip

/**
 * @param {SVGElement} element
 * @param {{tap(at: Point, event: PointerEvent): void, hover(at: Point): void, pan(by: Point): void, zoom(factor: number, at: Point): void}} on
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
    const from = pointers.get(event.pointerId), to = locate(event);
    if (!from) return on.hover(to);
    pointers.set(event.pointerId, to);
    if ((travelled += distance(from, to)) <= slop) return;
    const other = [...pointers.values()].find((at) => at !== to);
    if (other) on.zoom((distance(to, other) + 1) / (distance(from, other) + 1), other);
    else on.pan({ x: to.x - from.x, y: to.y - from.y });
  });
  element.addEventListener("pointerup", (event) => {
    if (pointers.delete(event.pointerId) && travelled <= slop) on.tap(locate(event), event);
  });
  element.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
  element.addEventListener("wheel", (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30);
    on.zoom(2 ** (-pixels / 300), locate(event));
  }, { passive: false });
}
