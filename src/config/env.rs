//! Overrides from the environment: `EMGD_KEYWORD`, and `EMGD_KIND_NAME_KEYWORD` for a section.

use figment::providers::Env;

use super::problem::{Origin, Problems, did_you_mean};
use super::syntax::{Block, Entry, Tree};

const PREFIX: &str = "EMGD_";

/// The `EMGD_` variables without their prefix. Values stay text, because figment's own parsing
/// would turn the password 007 into the number 7.
pub fn variables() -> Vec<(String, String)> {
    Env::prefixed(PREFIX)
        .lowercase(false)
        .iter()
        .map(|(key, value)| (key.to_string(), value))
        .collect()
}

/// Upper-cases `name` and turns each run of punctuation or spaces into `_`, so that a section such
/// as `op-1` can be named in a shell variable.
fn fold(name: &str) -> String {
    let words = name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("_").to_uppercase()
}

/// A tree with the same sections as `file`, which holds only the entries that `variables` set.
pub fn overrides(file: &Tree, variables: Vec<(String, String)>, problems: &mut Problems) -> Tree {
    let emptied = |block: &Block| Block { entries: Default::default(), ..block.clone() };
    let mut tree = Tree {
        general: emptied(&file.general),
        sections: file
            .sections
            .iter()
            .map(|(title, block)| (title.clone(), emptied(block)))
            .collect(),
    };
    for (variable, value) in variables {
        let origin = Origin { source: format!("{PREFIX}{variable}"), line: 0 };
        let sections = tree.sections.iter_mut().map(|(title, block)| (title.as_str(), block));
        let (wanted, mut others, mut found) = (fold(&variable), Vec::new(), false);
        for (title, block) in sections.chain([("", &mut tree.general)]) {
            for keyword in block.kind.keywords() {
                let name = fold(&format!("{title} {keyword}"));
                if name == wanted {
                    let entry = Entry { value: Some(value.clone()), origin: origin.clone() };
                    block.entries.insert(keyword.into(), vec![entry]);
                    found = true;
                }
                others.push(format!("{PREFIX}{name}"));
            }
        }
        if !found {
            let hint = did_you_mean(&origin.source, others.iter().map(String::as_str));
            problems.warn(&origin, format!("this variable names no option and is ignored{hint}"));
        }
    }
    tree
}
