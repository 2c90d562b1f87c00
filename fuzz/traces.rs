//! Any file as a trace: the page is small, and holds no markup but its own.
#![no_main]
#![allow(dead_code, unused_imports)]

#[path = "../src/bin/pinfold/report/mod.rs"]
mod report;
#[path = "../src/api/observe/units.rs"]
mod units;

const OWN_TAGS: &str = "!DOCTYPE html head meta title style body h1 h2 h3 p div section dl dt dd \
                        svg path rect text ul li i table tr th td";

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(page) = report::render(bytes) else { return };
    assert!(page.len() < 4 << 20);
    for tag in page.split('<').skip(1) {
        let name = tag.trim_start_matches('/').split([' ', '>']).next().unwrap_or_default();
        assert!(OWN_TAGS.split(' ').any(|own| own == name), "<{name}>");
        assert!(!tag.split('>').next().unwrap_or_default().contains("NaN"), "<{tag}");
    }
});
