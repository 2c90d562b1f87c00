//! Imports point down the list of layers, never up.

use std::fs;
use std::path::{Path, PathBuf};

/// The modules of `src/`, from the top. `settings` is plain data that the policy reads.
const LAYERS: [&str; 8] = ["bin", "api", "policy", "settings", "collect", "mutator", "heap", "os"];

fn rank(name: &str) -> Option<usize> {
    LAYERS.iter().position(|&layer| layer == name)
}

/// The paths in `source` that leave its layer for anything but a lower one. `file` is below `src/`.
/// A group or a glob at the crate's root counts too, since it could hide one.
fn upward_paths(file: &Path, source: &str) -> Vec<String> {
    let module = file.with_extension("");
    let module: Vec<_> = module.iter().flat_map(|part| part.to_str()).collect();
    let own = rank(module[0]).unwrap_or_else(|| panic!("{} is in no layer", file.display()));
    let to_root = "super::".repeat(module.len() - usize::from(module.ends_with(&["mod"])));
    let mut found = Vec::new();
    for (number, line) in (1..).zip(source.lines()) {
        let code = line.split("//").next().unwrap_or_default();
        for root in ["crate::", &to_root] {
            for rest in code.split(root).skip(1) {
                let rest = rest.trim_start_matches("super::");
                let name = rest.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
                // Anything else at the root is `api`'s. In an inline module `super` stops short.
                let layer = rank(name).or(rank("api").filter(|_| root == "crate::"));
                if layer.is_some_and(|layer| layer < own) {
                    found.push(format!("src/{}:{number}: {}", file.display(), code.trim()));
                }
            }
        }
    }
    found
}

fn files(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

fn rust_files(path: PathBuf) -> Vec<PathBuf> {
    files(path).into_iter().filter(|file| file.extension() == Some("rs".as_ref())).collect()
}

#[test]
fn imports_point_down() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let files = rust_files(root.clone());
    assert!(files.len() > LAYERS.len(), "the sources were not found");
    let mut found = Vec::new();
    for file in files.iter().filter(|&file| *file != root.join("lib.rs")) {
        let source = fs::read_to_string(file).unwrap();
        found.extend(upward_paths(file.strip_prefix(&root).unwrap(), &source));
    }
    assert!(found.is_empty(), "these do not point down:\n{}", found.join("\n"));
}

#[test]
fn an_import_that_points_up_is_found() {
    for (file, line, count) in [
        ("heap/pool.rs", "use crate::mutator::World;", 1),
        ("heap/pool.rs", "use crate::{os, policy};", 1),
        ("heap/pool.rs", "use super::super::collect::cycle;", 1),
        ("heap/mod.rs", "use super::collect::cycle;", 1),
        ("policy/mod.rs", "crate::collect::start(crate::api::enter());", 1),
        ("os/cpu.rs", "let _: crate::Root<u8>;", 1),
        ("heap/pool.rs", "use crate::os::Addr; // for crate::policy", 0),
        ("heap/pool.rs", "use crate::heap::BLOCK;", 0),
    ] {
        assert_eq!(upward_paths(file.as_ref(), line).len(), count, "{file}: {line}");
    }
}

/// Only `os` has assembly or asks what the target is, in Rust or in C.
#[test]
fn nothing_above_os_knows_the_target() {
    const SIGNS: &str = "asm! __asm ::arch target_arch target_env target_os target_feature \
        _feature_detected x86 X86 aarch64 AARCH64 __GLIBC__";
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let knows = |file: &PathBuf| {
        let source = fs::read_to_string(file).unwrap();
        let mut code = source.lines().filter_map(|line| line.split("//").next());
        code.any(|line| SIGNS.split(' ').any(|sign| line.contains(sign)))
    };
    let (below, above): (Vec<_>, Vec<_>) = files(root.clone())
        .into_iter()
        .filter(knows)
        .partition(|it| it.starts_with(root.join("os")));
    assert!(!below.is_empty(), "the search finds nothing");
    assert!(above.is_empty(), "these have assembly, or name a target: {above:?}");
}

/// Outside its driver the policy names no clock, no shared state and nothing that holds the heap.
#[test]
fn the_policy_is_pure() {
    const IMPURE: [&str; 9] =
        ["Heap", "Collector", "World", "Runtime", "os::now", "Instant", "Atomic", "unsafe", "say!"];
    let policy = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/policy");
    let impurities = |file: &PathBuf| {
        let source = fs::read_to_string(file).unwrap();
        let code: Vec<_> = source.lines().filter_map(|line| line.split("//").next()).collect();
        IMPURE.into_iter().filter(|word| code.iter().any(|line| line.contains(word))).count()
    };
    let (driver, pure): (Vec<_>, Vec<_>) = rust_files(policy.clone())
        .into_iter()
        .filter(|file| *file != policy.join("mod.rs"))
        .partition(|file| file.starts_with(policy.join("driver")));
    assert!(driver.iter().map(impurities).sum::<usize>() > 0, "the search finds nothing");
    assert!(pure.len() > 10, "the sources were not found");
    let found: Vec<_> = pure.iter().filter(|file| impurities(file) > 0).collect();
    assert!(found.is_empty(), "these reach beyond their facts: {found:?}");
}
