//! The order of the layers in `docs/architecture.md`: each uses only those above it in that table.

use std::path::{Path, PathBuf};

/// Without those that hold only tests.
fn files_in(directory: &Path) -> Vec<PathBuf> {
    let entries = directory.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let files = entries.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] });
    files.filter(|path| !path.ends_with("tests.rs") && !path.ends_with("testing.rs")).collect()
}

#[test]
fn a_layer_uses_only_earlier_ones_and_only_the_ui_prints() {
    let rows = include_str!("../../docs/architecture.md")
        .lines()
        .filter_map(|row| row.strip_prefix("| `")?.split_once("/` |"));
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let layers: Vec<&str> =
        rows.map(|(folder, _)| folder).filter(|folder| source.join(folder).is_dir()).collect();
    assert_eq!(
        layers.len(),
        source.read_dir().unwrap().filter(|entry| entry.as_ref().unwrap().path().is_dir()).count()
    );
    for (position, layer) in layers.iter().enumerate() {
        for path in files_in(&source.join(layer)) {
            let text = std::fs::read_to_string(&path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests").next().unwrap();
            let later = layers[position + 1..].iter().map(|later| format!("crate::{later}"));
            let printing = ["println!", "stdout()", "stderr()"]
                .map(str::to_owned)
                .into_iter()
                .filter(|_| !["ui", "simulator"].contains(layer));
            assert_eq!(later.chain(printing).find(|word| code.contains(word)), None, "in {}", path.display());
        }
    }
}

#[test]
fn planners_and_rules_have_no_words_and_no_crate_of_the_ui() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for path in ["plan", "rules"].iter().flat_map(|layer| files_in(&source.join(layer))) {
        let text = std::fs::read_to_string(&path).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests").next().unwrap();
        for line in code.lines().filter(|line| !line.trim_start().starts_with(['/', '#'])) {
            let has_sentence = line.split('"').skip(1).step_by(2).any(|text| text.contains(' '));
            let has_crate = ["indicatif", "console", "dialoguer", "comfy_table"]
                .iter()
                .any(|it| line.contains(&format!("{it}::")));
            assert!(!has_sentence && !has_crate, "in {}: {line}", path.display());
        }
    }
}
