// On plain HTTP. It goes on to the private page as soon as the phone trusts that.
const given = new URLSearchParams(location.hash.slice(1)), onward = new URL(`https://${location.host}/`);
// A browser keeps the two pages' storage apart, and sends no server what follows the #.
if (localStorage.token) given.set("token", localStorage.token);
// With a certificate of the lab's own, the lab says how to trust it.
document.getElementById("download").hidden = !(await fetch("authority.crt", { method: "HEAD" })).ok;
document.getElementById("paired").hidden = !localStorage.token;
document.getElementById("onward").href = `${onward}#${given}`;

function tryOnward() {
  fetch(new URL("icon.svg", onward), { mode: "no-cors", cache: "no-store" }).then(
    () => location.replace(`${onward}#${given}`),
    () => setTimeout(tryOnward, 2000),
  );
}
tryOnward();
