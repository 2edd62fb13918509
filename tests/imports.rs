//! Imports run one way, between folders and inside each.

#![expect(clippy::unwrap_used, clippy::disallowed_methods)]

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// Such as `["core", "parts", "links"]`.
type Module = Vec<String>;

/// Each module's code, without its comments and its tests.
fn read_modules(folder: &Path, module: &Module, found: &mut BTreeMap<Module, String>) {
    for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let mut module = module.clone();
        module.extend((name != "mod" && name != "lib").then(|| name.to_owned()));
        if path.is_dir() {
            read_modules(&path, &module, found);
        } else if path.extension().unwrap() == "rs" && !["main", "tests", "testing"].contains(&name)
        {
            let text = std::fs::read_to_string(&path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let lines: Vec<_> = code.lines().filter(|it| !it.trim().starts_with("//")).collect();
            found.insert(module, lines.join("\n"));
        }
    }
}

/// The paths in some code. `a::{b, c}` is two.
fn paths(code: &str) -> Vec<Vec<&str>> {
    let is_in_path = |letter: char| letter.is_alphanumeric() || "_:".contains(letter);
    let words = |text| str::split(text, |letter| !is_in_path(letter)).filter(|it| !it.is_empty());
    let mut paths: Vec<Vec<&str>> =
        words(code).filter(|word| word.contains("::")).map(|it| it.split("::").collect()).collect();
    for (at, _) in code.match_indices("::{") {
        let stem = words(&code[..at]).next_back().unwrap().split("::");
        let leaves = words(code[at + 3..].split('}').next().unwrap());
        paths.extend(leaves.map(|leaf| stem.clone().chain(leaf.split("::")).collect()));
    }
    paths.retain(|path| path.last() != Some(&""));
    paths
}

/// The module that defines what `path` names in `from`.
fn resolve(modules: &BTreeMap<Module, String>, from: &Module, path: &[&str]) -> Module {
    let mut module = from.clone();
    for (index, &word) in path.iter().enumerate() {
        let child = [&module[..], &[word.to_owned()]].concat();
        match word {
            "crate" => module.clear(),
            "super" => drop(module.pop()),
            _ if modules.contains_key(&child) => module = child,
            _ if index == 0 => break,
            _ => {
                let exports = modules[&module].split(';').filter(|it| it.contains("pub use "));
                let export = exports.flat_map(paths).find(|export| export.last() == Some(&word));
                return export.map_or(module.clone(), |export| resolve(modules, &module, &export));
            }
        }
    }
    module
}

/// Which neighbours each file or folder imports from. A folder's own `mod.rs` is one of them.
fn imports() -> BTreeMap<Module, BTreeSet<Module>> {
    let mut modules = BTreeMap::new();
    read_modules(&source(), &Module::new(), &mut modules);
    let mut imports: BTreeMap<Module, BTreeSet<Module>> = BTreeMap::new();
    for (from, code) in &modules {
        for path in code.split(';').filter(|it| !it.contains("pub use ")).flat_map(paths) {
            let to = resolve(&modules, from, &path);
            let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
            let neighbour = |module: &Module| {
                let name = module.get(shared).map_or("mod.rs", String::as_str);
                [&module[..shared], &[name.to_owned()]].concat()
            };
            if to != *from && !path.contains(&"testing") {
                imports.entry(neighbour(from)).or_default().insert(neighbour(&to));
            }
        }
    }
    imports
}

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

#[test]
fn no_imports_form_a_circle() {
    let mut imports = imports();
    assert!(imports.len() > 100);
    // What is left when all that leads nowhere, or that nothing leads to, has gone.
    for _ in 0..imports.len() {
        let before = imports.clone();
        for targets in imports.values_mut() {
            targets.retain(|target| before.contains_key(target));
        }
        imports.retain(|from, to| !to.is_empty() && before.values().any(|it| it.contains(from)));
    }
    assert!(imports.is_empty(), "{imports:?}");
}

#[test]
fn a_module_imports_only_those_that_are_declared_after_it() {
    let lib = std::fs::read_to_string(source().join("lib.rs")).unwrap();
    let place = |module: &Module| lib.find(&format!("mod {};", module[0])).unwrap();
    let is_checked = |module: &Module| module.len() == 1;
    for (from, targets) in imports().iter().filter(|(from, _)| is_checked(from)) {
        for to in targets.iter().filter(|to| is_checked(to)) {
            assert!(place(from) < place(to), "{from:?} imports {to:?}");
        }
    }
}
