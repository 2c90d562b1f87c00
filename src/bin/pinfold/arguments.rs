//! The command line. help.txt describes it.

use crate::run::Options;
use crate::settings::Settings;
use lexopt::Arg::{self, Long, Short, Value};
use lexopt::{Error, Parser};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

pub enum Request {
    Help,
    Version,
    Run(Options),
    Report { trace: PathBuf, output: PathBuf },
    Snapshot { process: u32, file: PathBuf },
    Heap { file: PathBuf, of_type: Option<String>, since: Option<PathBuf> },
}

const EXPECTED: &str = "expected `run`, `report`, `snapshot` or `heap`";

pub fn parse(words: impl Iterator<Item = OsString>) -> Result<Request, String> {
    request(&mut Parser::from_args(words)).map_err(|error| match error {
        Error::UnexpectedValue { option, .. } => format!("{option} takes no value"),
        other => other.to_string(),
    })
}

fn request(parser: &mut Parser) -> Result<Request, Error> {
    match parser.next()?.ok_or(EXPECTED)? {
        Value(verb) => match verb.to_str() {
            Some("run") => run(parser),
            Some("report") => report(parser),
            Some("snapshot") => snapshot(parser),
            Some("heap") => heap(parser),
            Some("help") => Ok(Request::Help),
            _ => Err(format!("{EXPECTED}, not {verb:?}").into()),
        },
        flag => general(&spelling(&flag)),
    }
}

fn run(parser: &mut Parser) -> Result<Request, Error> {
    let mut options = Options::default();
    options.program = loop {
        let word = parser.next()?;
        let flag =
            match word.ok_or("`run` needs a command, as in `pinfold run -- guile app.scm`")? {
                Value(program) => break program,
                flag => spelling(&flag),
            };
        match flag.as_str() {
            "--threads" | "--max-heap" | "--pause-ms" | "--trace" | "--profile" => {
                options.settings.extend([setting(&flag, value(parser, &flag)?)?]);
            }
            "--check" | "--stress" | "--log" | "--stats" | "--stop-all" | "--snapshots" => {
                let value = parser.optional_value().unwrap_or_else(|| "1".into());
                options.settings.extend([setting(&flag, value)?]);
            }
            "--malloc" => options.malloc = true,
            "--leaks" | "--audit" => {
                options.malloc = true;
                options.settings.extend([setting(&flag, "1".into())?]);
            }
            "--exec" => options.exec = true,
            _ => return general(&flag),
        }
    };
    options.arguments = parser.raw_args()?.collect();
    Ok(Request::Run(options))
}

fn report(parser: &mut Parser) -> Result<Request, Error> {
    let mut files = Vec::new();
    let mut output = PathBuf::from("report.html");
    while let Some(word) = parser.next()? {
        match word {
            Value(file) => files.push(file),
            Short('o') => output = value(parser, "-o")?.into(),
            Long("output") => output = value(parser, "--output")?.into(),
            flag => return general(&spelling(&flag)),
        }
    }
    match &files[..] {
        [trace] => Ok(Request::Report { trace: trace.into(), output }),
        _ => Err(format!("`report` takes one trace file, and was given {}", files.len()).into()),
    }
}

fn snapshot(parser: &mut Parser) -> Result<Request, Error> {
    let mut words = Vec::new();
    while let Some(word) = parser.next()? {
        match word {
            Value(word) => words.push(word),
            flag => return general(&spelling(&flag)),
        }
    }
    let [process, file] = &words[..] else {
        return Err("`snapshot` takes the id of a process, and a file to write".into());
    };
    match process.to_str().and_then(|digits| digits.parse().ok()) {
        Some(process @ 1..) => Ok(Request::Snapshot { process, file: file.into() }),
        _ => Err(format!("{process:?} is not the id of a process").into()),
    }
}

fn heap(parser: &mut Parser) -> Result<Request, Error> {
    let (mut files, mut of_type, mut since) = (Vec::new(), None, None);
    while let Some(word) = parser.next()? {
        match word {
            Value(file) => files.push(file),
            Long("type") => of_type = Some(value(parser, "--type")?.to_string_lossy().into()),
            Long("since") => since = Some(value(parser, "--since")?.into()),
            flag => return general(&spelling(&flag)),
        }
    }
    match &files[..] {
        [file] => Ok(Request::Heap { file: file.into(), of_type, since }),
        _ => Err(format!("`heap` takes one snapshot, and was given {}", files.len()).into()),
    }
}

/// The flags that mean the same everywhere.
fn general(flag: &str) -> Result<Request, Error> {
    match flag {
        "-h" | "--help" => Ok(Request::Help),
        "-V" | "--version" => Ok(Request::Version),
        unknown => Err(format!("unknown option {unknown:?}").into()),
    }
}

fn spelling(word: &Arg) -> String {
    match word {
        Short(letter) => format!("-{letter}"),
        Long(name) => format!("--{name}"),
        Value(value) => value.to_string_lossy().into_owned(),
    }
}

/// The value of `flag`. Another flag in its place means that it was forgotten.
fn value(parser: &mut Parser, flag: &str) -> Result<OsString, Error> {
    let given = |value: &OsString| !value.is_empty() && !value.as_bytes().starts_with(b"--");
    parser.value().ok().filter(given).ok_or_else(|| format!("{flag} needs a value").into())
}

/// The variable that `flag` sets, with `value` if the library would accept it.
fn setting(flag: &str, value: OsString) -> Result<(String, OsString), Error> {
    let variable = format!("PINFOLD_{}", flag[2..].replace('-', "_").to_uppercase());
    match Settings::default().set(&variable, &value.to_string_lossy()) {
        Ok(()) => Ok((variable, value)),
        Err(refusal) => Err(format!("{flag} cannot be {value:?}: {refusal}").into()),
    }
}
