//! What the docs tell users to write, as it stands there.

use std::path::Path;

use crate::support::*;

/// The fenced blocks of one language.
pub fn examples<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    let blocks = page.split("```").skip(1).step_by(2);
    blocks.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

fn has_heading(page: &Path, anchor: &str) -> bool {
    let text = std::fs::read_to_string(page).unwrap().to_lowercase();
    let mut headings =
        text.lines().filter_map(|line| line.trim_start_matches('#').strip_prefix(' '));
    headings.any(|it| it.replace(['.', ',', '\'', '`'], "").replace(' ', "-") == anchor)
}

#[test]
fn every_configuration_verifies_and_every_link_leads_somewhere() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let docs = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    let mut verified = 0;
    for path in pages.chain([root.join("README.md")]) {
        let page = std::fs::read_to_string(&path).unwrap();
        for config in examples(&page, "cfg") {
            let gateway = Gateway::new(config);
            gateway.write("routing.txt", &examples(&page, "routing").concat());
            gateway.write("optouts.txt", "");
            gateway.write("prices.txt", &examples(&page, "prices").concat());
            assert_has(&gateway.run("verify"), &["is sound"]);
            verified += 1;
        }
        for link in page.split("](").skip(1) {
            if link.starts_with("https:") {
                continue;
            }
            let link = link.split(')').next().unwrap();
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            assert!(target.exists(), "{path:?} links to {file}");
            assert!(anchor.is_empty() || has_heading(&target, anchor), "{path:?} links to {link}");
        }
    }
    assert!(verified >= 10);
}
