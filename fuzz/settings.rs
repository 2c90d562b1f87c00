//! Lines of `NAME=value`, where the name lacks its `PINFOLD_`.
#![no_main]

#[allow(dead_code)]
#[path = "../src/settings.rs"]
mod settings;

use settings::{MAX_THREADS, Settings, parse_size};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut settings = Settings::default();
    for (name, value) in text.lines().filter_map(|line| line.split_once('=')) {
        let (name, before) = (format!("PINFOLD_{name}"), settings);
        let outcome = settings.set(&name, value);
        assert!(outcome.is_ok() || settings == before, "a refusal changes nothing");
        assert!(settings.threads.is_none_or(|count| (1..=MAX_THREADS).contains(&count)));
        assert!(settings.pause.is_none_or(|pause| !pause.is_zero()));

        let mut retyped = before;
        assert_eq!(retyped.set(&name, &format!(" {}\r", value.to_ascii_uppercase())), outcome);
        assert_eq!(retyped, settings, "letter case and surrounding space mean nothing");
        if let Some(size) = parse_size(value) {
            assert_eq!(parse_size(&size.to_string()), Some(size));
        }
    }
});
