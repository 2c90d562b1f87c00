//! The command line. help.txt describes it.

use crate::run::Options;
use crate::settings::Settings;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

pub enum Request {
    Help,
    Version,
    Run(Options),
    Report { trace: PathBuf, output: PathBuf },
}

type Words<'a> = &'a mut dyn Iterator<Item = OsString>;

/// `--name` or `--name=value`.
struct Flag {
    name: String,
    attached: Option<OsString>,
}

impl Flag {
    fn from(word: &OsStr) -> Option<Flag> {
        let bytes = word.as_bytes();
        if bytes.len() < 2 || bytes[0] != b'-' {
            return None;
        }
        let mut parts = bytes.splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
        let name = parts.next()?.to_string_lossy().into_owned();
        Some(Flag { name, attached: parts.next().map(OsStr::to_owned) })
    }

    fn value(&self, words: Words) -> Result<OsString, String> {
        let value = self.attached.clone().or_else(|| words.next());
        let given = |value: &OsString| !value.is_empty() && !value.as_bytes().starts_with(b"--");
        value.filter(given).ok_or_else(|| format!("{} needs a value", self.name))
    }

    fn bare(&self) -> Result<(), String> {
        self.attached.as_ref().map_or(Ok(()), |_| Err(format!("{} takes no value", self.name)))
    }

    /// The variable that this flag sets, with `value` if the library would accept it.
    fn setting(&self, value: OsString) -> Result<(String, OsString), String> {
        let variable = format!("PINFOLD_{}", self.name[2..].replace('-', "_").to_uppercase());
        match Settings::default().set(&variable, &value.to_string_lossy()) {
            Ok(()) => Ok((variable, value)),
            Err(refusal) => Err(format!("{} cannot be {value:?}: {refusal}", self.name)),
        }
    }

    /// The flags that mean the same everywhere.
    fn general(&self) -> Result<Request, String> {
        match self.name.as_str() {
            "-h" | "--help" => Ok(Request::Help),
            "-V" | "--version" => Ok(Request::Version),
            unknown => Err(format!("unknown option {unknown:?}")),
        }
    }
}

pub fn parse(mut words: impl Iterator<Item = OsString>) -> Result<Request, String> {
    let first = words.next().ok_or("expected `run` or `report`")?;
    match (first.to_str(), Flag::from(&first)) {
        (Some("run"), _) => run(&mut words),
        (Some("report"), _) => report(&mut words),
        (Some("help"), _) => Ok(Request::Help),
        (_, Some(flag)) => flag.general(),
        _ => Err(format!("expected `run` or `report`, not {first:?}")),
    }
}

fn run(words: Words) -> Result<Request, String> {
    let mut options = Options::default();
    let program = loop {
        let Some(word) = words.next() else { break None };
        let Some(flag) = Flag::from(&word) else { break Some(word) };
        match flag.name.as_str() {
            "--" => break words.next(),
            "--threads" | "--max-heap" | "--pause-ms" | "--trace" => {
                options.settings.extend([flag.setting(flag.value(words)?)?]);
            }
            "--check" | "--stress" | "--log" | "--stats" | "--stop-all" => {
                let value = flag.attached.clone().unwrap_or_else(|| "1".into());
                options.settings.extend([flag.setting(value)?]);
            }
            "--malloc" | "--leaks" | "--audit" => {
                flag.bare()?;
                options.malloc = true;
                if flag.name != "--malloc" {
                    options.settings.extend([flag.setting("1".into())?]);
                }
            }
            "--exec" => {
                flag.bare()?;
                options.exec = true;
            }
            _ => return flag.general(),
        }
    };
    options.program =
        program.ok_or("`run` needs a command, as in `pinfold run -- guile app.scm`")?;
    options.arguments = words.collect();
    Ok(Request::Run(options))
}

fn report(words: Words) -> Result<Request, String> {
    let mut files = Vec::new();
    let mut output = PathBuf::from("report.html");
    while let Some(word) = words.next() {
        match Flag::from(&word) {
            None => files.push(word),
            Some(flag) if flag.name == "--" => files.extend(&mut *words),
            Some(flag) if ["-o", "--output"].contains(&flag.name.as_str()) => {
                output = flag.value(words)?.into();
            }
            Some(flag) => return flag.general(),
        }
    }
    match &files[..] {
        [trace] => Ok(Request::Report { trace: trace.into(), output }),
        _ => Err(format!("`report` takes one trace file, and was given {}", files.len())),
    }
}
