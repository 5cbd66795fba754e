//! Imports point one way, between the crates and between the modules of the two large ones.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

fn host() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../host")
}

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => {
            path.extension().filter(|kind| *kind == "rs").map(|_| path.to_owned()).into_iter().collect()
        }
    }
}

fn first_word(text: &str) -> &str {
    text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// The first name of a path, or of each path in a `{…}` group.
fn first_names(path: &str) -> Vec<&str> {
    match path.strip_prefix('{') {
        Some(group) => group[..group.find('}').unwrap()]
            .split(',')
            .map(first_word)
            .filter(|name| !name.is_empty())
            .collect(),
        None => vec![first_word(path)],
    }
}

/// The module of each name that the crate's root exports.
fn exports(root: &str) -> HashMap<&str, &str> {
    let paths = root
        .split("pub use ")
        .skip(1)
        .map(|rest| rest[..rest.find(';').unwrap()].trim_start_matches("crate::"));
    let by_module = paths.filter_map(|path| path.split_once("::"));
    by_module
        .flat_map(|(module, names)| first_names(names).into_iter().map(move |name| (name, module)))
        .collect()
}

/// A module may import only from the layers after its own.
fn assert_layers(name: &str, layers: &[&[&str]]) {
    let src = host().join(name).join("src");
    let root = fs::read_to_string(src.join("lib.rs")).unwrap();
    let exports = exports(&root);
    let depth = |module: &str| {
        layers
            .iter()
            .position(|layer| layer.contains(&module))
            .unwrap_or_else(|| panic!("{module} is in no layer of {name}"))
    };
    let mut upward = Vec::new();
    for file in sources(&src) {
        let relative = file.strip_prefix(&src).unwrap();
        let own = first_word(relative.to_str().unwrap());
        if ["lib", "main"].contains(&own) {
            continue;
        }
        let text = fs::read_to_string(&file).unwrap();
        let code: String = text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        for name in code.split("crate::").skip(1).flat_map(first_names) {
            let module = exports.get(name).copied().unwrap_or(name);
            if module != own && depth(module) <= depth(own) {
                upward.push(format!("{} imports {module}", relative.display()));
            }
        }
    }
    assert!(upward.is_empty(), "{upward:#?}");
}

#[test]
fn the_procedures_import_downward() {
    assert_layers(
        "poc",
        &[
            &["core"],
            &["participating", "controlling", "messaging"],
            &["clients"],
            &["node"],
            &["gate"],
            &["roles"],
            &["presence"],
            &["decider"],
            &["event", "recall"],
            &["request"],
            &["offer"],
            &["context"],
            &["config", "whereabouts"],
            &["directory"],
        ],
    );
}

#[test]
fn the_server_knows_neither_the_admin_api_nor_the_cluster() {
    assert_layers(
        "talkburst",
        &[
            &["cli"],
            &["handle", "client"],
            &["admin", "web"],
            &["cluster"],
            &["server"],
            &["tables"],
            &["history"],
            &["media", "store"],
            &["transport", "json_log"],
            &["event", "error", "monitor"],
            &["config"],
        ],
    );
}

#[test]
fn the_lowest_crates_import_none_of_ours() {
    for name in ["sip", "media", "policy"] {
        let manifest = fs::read_to_string(host().join(name).join("Cargo.toml")).unwrap();
        let is_other =
            |line: &&str| line.starts_with("talkburst") && !line.starts_with(&format!("talkburst-{name}"));
        assert_eq!(manifest.lines().find(is_other), None, "in {name}");
    }
}
