// KaTeX puts an invisible "apply" after a function's name, to which Chromium gives no width. That
// would join "log" to its argument.
window.addEventListener("load", () => {
  for (const operator of document.querySelectorAll("mo")) {
    const next = operator.nextElementSibling;
    if (operator.textContent === "\u2061" && next && !next.textContent.startsWith("(")) {
      operator.setAttribute("rspace", "0.1667em");
    }
  }
});
