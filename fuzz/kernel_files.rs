//! The text of `/proc/self/cgroup`, `memory.max`, `cpu.max` and their like.
#![no_main]

#[allow(dead_code, unused_imports, unused_macros)]
#[path = "../src/os/mod.rs"]
mod os;

use os::limits::{parse_cgroup, parse_number, parse_quota};

libfuzzer_sys::fuzz_target!(|text: &str| {
    for controller in ["memory", "cpu"] {
        if let Some((group, unified)) = parse_cgroup(text, controller) {
            assert!(!group.ends_with('/') && !group.contains('\n'));
            assert!(text.contains(if unified { "::" } else { controller }));
        }
    }
    if let Some(number) = parse_number(text) {
        assert!(text.contains(&number.to_string()));
    }
    if let Some(processors) = parse_quota(text) {
        let quota = parse_number(text).expect("a quota starts with a number");
        assert!((1..=quota.max(1)).contains(&processors));
    }
});
