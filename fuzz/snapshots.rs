//! Any file as a heap snapshot: the summary is short, and has no control characters but its own.
#![no_main]
#![allow(dead_code)]

#[path = "../src/bin/pinfold/heap/mod.rs"]
mod heap;
#[path = "../src/api/observe/units.rs"]
mod units;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for of_type in [None, Some("kept")] {
        let Ok(text) = heap::render(bytes, of_type, None) else { return };
        assert!(text.lines().count() < 200);
        assert!(!text.chars().any(|letter| letter.is_control() && letter != '\n'));
    }
});
