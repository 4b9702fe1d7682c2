// The dialog that asks for the API token.
import { HTTPError, hasToken, setToken } from "./api.js";
import { byId } from "./dom.js";

const dialog = byId("login", HTMLDialogElement);
const field = byId("token", HTMLInputElement);

dialog.addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(field.value.trim());
  dialog.close("entered");
});
byId("cancel", HTMLElement).addEventListener("click", () => dialog.close());

/** @returns {Promise<boolean>} whether the user gave one */
function promptForToken() {
  if (!dialog.open) {
    byId("refusal", HTMLElement).textContent = hasToken() ? "The controller refused that token." : "";
    field.value = "";
    dialog.returnValue = "";
    dialog.showModal();
  }
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(dialog.returnValue === "entered"), { once: true }));
}

/**
 * Runs an action. If it fails with 401, asks for the token and retries, until the user cancels.
 * @template T
 * @param {() => Promise<T>} action
 */
export async function authorized(action) {
  for (;;) {
    try {
      return await action();
    } catch (error) {
      if (!(error instanceof HTTPError && error.status === 401 && (await promptForToken()))) throw error;
    }
  }
}
