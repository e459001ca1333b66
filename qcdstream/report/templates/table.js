const section = document.getElementById("series");
const body = section.querySelector("tbody");
const search = section.querySelector("input");
const headings = [...section.querySelectorAll("th")];
const rows = [...body.rows];
const collator = new Intl.Collator("en", { numeric: true });

// Measures are not searched, or "12" would match every 0.12.
const texts = rows.map((row) =>
  [...row.querySelectorAll("td:not(.number)")].map((cell) => cell.textContent.toLowerCase()).join("\n"),
);

function filter() {
  const words = search.value.toLowerCase().split(/\s+/);
  rows.forEach((row, index) => (row.hidden = !words.every((word) => texts[index].includes(word))));
  const [shown, all] = [rows.filter((row) => !row.hidden), rows].map((some) => some.length.toLocaleString("en"));
  section.querySelector("output").textContent = `${shown} of ${all} rows. Click a heading to sort, and a row to mark it above.`;
}

function sort(heading) {
  const direction = heading.ariaSort === "ascending" ? -1 : 1;
  headings.forEach((other) => (other.ariaSort = null));
  heading.ariaSort = direction > 0 ? "ascending" : "descending";
  const keyed = rows.map((row) => {
    const cell = row.cells[heading.cellIndex];
    return { row, key: cell.dataset.value ?? cell.textContent };
  });
  const isNumeric = keyed.every(({ key }) => !Number.isNaN(Number(key)));
  const compare = isNumeric ? (a, b) => a - b : collator.compare;
  // Blanks go last in either direction.
  keyed.sort((a, b) => (a.key === "") - (b.key === "") || direction * compare(a.key, b.key));
  body.replaceChildren(...keyed.map(({ row }) => row));
}

function select(row) {
  const isChosen = row.ariaSelected !== "true";
  rows.forEach((other) => (other.ariaSelected = null));
  row.ariaSelected = isChosen ? "true" : null;
  for (const ring of section.querySelectorAll(".ring")) {
    const picture = ring.previousElementSibling;
    const point = picture.querySelector(`[data-row="${rows.indexOf(row)}"]`);
    ring.hidden = !isChosen || !point;
    if (!point) continue;
    const { width, height } = picture.viewBox.baseVal;
    ring.style.left = `${(100 * point.cx.baseVal.value) / width}%`;
    ring.style.top = `${(100 * point.cy.baseVal.value) / height}%`;
    ring.dataset.name = row.cells[0].textContent;
  }
}

body.addEventListener("click", (event) => select(event.target.closest("tr")));
body.addEventListener("keydown", (event) => event.key === "Enter" && select(event.target.closest("tr")));
search.addEventListener("input", filter);
headings.forEach((heading) => heading.addEventListener("click", () => sort(heading)));
filter();
