//! include/pinfold.h is what cbindgen makes of the sources. `make header` rewrites it.

use std::path::Path;

const TOP: &str = "\
/* pinfold: a garbage collector for C, C++ and any FFI.
 *
 * Generated from the library's sources by `make header`.
 *
 * Any thread may call anything here, with no set-up, but not from a signal handler. A call that
 * fails returns null, zero or -1, changes nothing, and leaves a reason for gc_last_error.
 */
#ifndef PINFOLD_H
#define PINFOLD_H

#include <stddef.h>
#include <stdint.h>";

/// In the order in which a reader should meet them.
const SOURCES: &[&str] = &[
    "native/untyped.rs",
    "native/types.rs",
    "native/fields.rs",
    "native/tagged.rs",
    "native/stores.rs",
    "native/roots.rs",
    "native/weak.rs",
    "native/fibers.rs",
    "native/threads.rs",
    "native/regions.rs",
    "native/control.rs",
    "native/events.rs",
    "native/walk.rs",
    "image/calls.rs",
    "inspect.rs",
    "snapshot/call.rs",
    "profile/calls.rs",
];

/// The text of a file, with each of the project's files that it includes in place.
fn with_includes(path: &Path) -> String {
    let expand = |line: &str| match line.strip_prefix("#include \"") {
        Some(name) => with_includes(&path.with_file_name(name.trim_end_matches('"'))),
        None => format!("{line}\n"),
    };
    std::fs::read_to_string(path).unwrap().lines().map(expand).collect()
}

/// The longest list that the layout macros take: their fields, and one entry that ends them.
const LONGEST: usize = 49;

/// The macros that count a list and apply a macro to each of its items, which C must spell out.
fn counting_macros() -> String {
    let wrapped = |items: Vec<String>| {
        let lines: Vec<String> = items.chunks(16).map(|line| line.join(", ")).collect();
        lines.join(", \\\n    ")
    };
    let numbers = wrapped((0..=LONGEST).rev().map(|count| count.to_string()).collect());
    let names = wrapped((1..=LONGEST).map(|index| format!("_{index}")).collect());
    let mut text = format!(
        "#define pinfold_count(...) pinfold_pick(__VA_ARGS__, \\\n    {numbers})\n\
         #define pinfold_pick( \\\n    {names}, count, ...) count\n\
         #define pinfold_map_1(f, x, a) f(x, a)\n"
    );
    for count in 2..=LONGEST {
        let rest = format!("pinfold_map_{}(f, x, __VA_ARGS__)", count - 1);
        text += &format!("#define pinfold_map_{count}(f, x, a, ...) f(x, a), {rest}\n");
    }
    text
}

fn generate(root: &Path) -> String {
    let config = cbindgen::Config {
        language: cbindgen::Language::C,
        cpp_compat: true,
        no_includes: true,
        usize_is_size_t: true,
        line_length: 100,
        tab_width: 4,
        documentation_style: cbindgen::DocumentationStyle::C99,
        header: Some(TOP.into()),
        export: cbindgen::ExportConfig { exclude: vec!["EMPTY".into()], ..Default::default() },
        ..Default::default()
    };
    let api = root.join("src/api");
    let builder = cbindgen::Builder::new().with_config(config);
    let builder = SOURCES.iter().fold(builder, |builder, file| builder.with_src(api.join(file)));
    let mut text = Vec::new();
    builder.generate().expect("cbindgen reads the sources").write(&mut text);
    let inline = with_includes(&api.join("native/inline.h"));
    let layouts = std::fs::read_to_string(api.join("native/layouts.h")).unwrap();
    let layouts = layouts + &counting_macros();
    let version = format!(
        "#include <stdint.h>\n\n\
         // The release that this header is from; `gc_version` gives the library's.\n\
         #define PINFOLD_VERSION_MAJOR {}\n#define PINFOLD_VERSION_MINOR {}",
        env!("CARGO_PKG_VERSION_MAJOR"),
        env!("CARGO_PKG_VERSION_MINOR"),
    );
    let declarations = String::from_utf8(text).unwrap().replace("gc_type type_", "gc_type type");
    let declarations = declarations.replacen("#include <stdint.h>", &version, 1);
    format!("{declarations}\n{layouts}\n{inline}\n#endif /* PINFOLD_H */\n")
}

#[test]
fn the_checked_in_header_is_current() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let (path, generated) = (root.join("include/pinfold.h"), generate(root));
    if std::env::var_os("UPDATE_HEADER").is_some() {
        std::fs::write(&path, &generated).unwrap();
    }
    let checked_in = std::fs::read_to_string(path).unwrap();
    assert!(checked_in == generated, "include/pinfold.h is out of date: run `make header`");
}

/// Each source's public items reach Rust through `pinfold::ffi`, by name or with their module's.
#[test]
fn rust_has_all_that_the_header_has() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let library = std::fs::read_to_string(root.join("src/lib.rs")).unwrap();
    let exported = library.split_once("pub mod ffi").unwrap().1;
    let words: Vec<&str> = exported.split([' ', ',', '{', '}', ';', '\n']).collect();
    let has = |end: &str| words.iter().any(|word| format!("::{word}").ends_with(end));
    for file in SOURCES {
        let module = Path::new(file).file_stem().unwrap().to_str().unwrap();
        let source = std::fs::read_to_string(root.join("src/api").join(file)).unwrap();
        for rest in source.split("extern \"C\" fn gc_").skip(1) {
            let name = format!("gc_{}", rest.split_once('(').unwrap().0);
            assert!(has(&format!("::{module}::*")) || has(&format!("::{name}")), "{name}");
        }
    }
}
