// The console's files are linted as the one script that they are served as. The type checker finds unknown names.
import { createRequire } from "node:module";

const js = createRequire(new URL("../target/node/", import.meta.url))("@eslint/js");

export default [
  js.configs.recommended,
  {
    languageOptions: { sourceType: "script" },
    rules: {
      "no-undef": "off",
      eqeqeq: "error",
      "prefer-const": "error",
      "no-eval": "error",
      "no-restricted-properties": ["error", ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({ property }))],
    },
  },
];
