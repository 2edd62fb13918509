const { configs } = require("@eslint/js");
const globals = require("globals");

module.exports = [
  configs.recommended,
  { files: ["src/**"], languageOptions: { sourceType: "module", globals: globals.browser } },
  { files: ["scripts/**", "tests/**"], languageOptions: { sourceType: "commonjs", globals: globals.node } },
];
