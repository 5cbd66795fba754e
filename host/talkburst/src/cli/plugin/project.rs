//! A plugin project: a folder with plugin.toml, the policy's source, its cases, and the WIT.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use heck::{ToLowerCamelCase, ToSnakeCase, ToUpperCamelCase};
use serde::{Deserialize, Serialize};
use talkburst_policy::{Hook, WIT_FILES};

use crate::config::read_toml;

const MANIFEST: &str = "plugin.toml";

macro_rules! template {
    ($path:literal) => {
        include_str!(concat!("../../../templates/", $path))
    };
}
pub(super) use template;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Language {
    Rust,
    Python,
    #[value(alias = "javascript")]
    Js,
    C,
}

impl Language {
    pub fn source_file(self) -> &'static str {
        ["src/lib.rs", "app.py", "plugin.js", "plugin.c"][self as usize]
    }

    fn source(self) -> &'static str {
        [
            template!("rust/lib.rs.in"),
            template!("python/app.py.in"),
            template!("js/plugin.js.in"),
            template!("c/plugin.c.in"),
        ][self as usize]
    }

    /// Files that are the same in every project, so that a project can be shared without them.
    fn support(self) -> Vec<(&'static str, String)> {
        match self {
            Self::Rust => vec![
                ("Cargo.toml", template!("rust/Cargo.toml.in").into()),
                ("sdk/Cargo.toml", template!("rust/sdk.toml.in").into()),
                ("sdk/src/lib.rs", template!("rust/sdk.rs").replace("path: \"wit\"", "path: \"../wit\"")),
            ],
            Self::Python => Vec::new(),
            Self::Js => vec![("package.json", template!("js/package.json").into())],
            Self::C => vec![("talkburst.h", template!("c/talkburst.h").into())],
        }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Manifest {
    lang: Language,
    hook: Hook,
}

pub struct Project {
    pub dir: PathBuf,
    pub language: Language,
    pub hook: Hook,
    name: String,
}

impl Project {
    pub fn open(dir: &Path) -> anyhow::Result<Self> {
        ensure!(
            dir.join(MANIFEST).exists(),
            "{} has no {MANIFEST}, so it is no plugin project; make one with `talkburst plugin new`",
            dir.display()
        );
        let (Manifest { lang, hook }, _) = read_toml(&dir.join(MANIFEST))?;
        let name = dir.canonicalize()?.file_name().unwrap_or_default().to_string_lossy().into_owned();
        Ok(Self { dir: dir.to_owned(), language: lang, hook, name })
    }

    pub fn create(dir: &Path, language: Language, hook: Hook) -> anyhow::Result<Self> {
        ensure!(
            fs::read_dir(dir).into_iter().flatten().next().is_none(),
            "{} is not empty, and is left as it is",
            dir.display()
        );
        fs::create_dir_all(dir)
            .and_then(|()| {
                fs::write(
                    dir.join(MANIFEST),
                    toml::to_string(&Manifest { lang: language, hook }).unwrap_or_default(),
                )
            })
            .with_context(|| format!("cannot make {}", dir.display()))?;
        let project = Self::open(dir)?;
        let verdicts: BTreeMap<String, BTreeMap<String, String>> =
            toml::from_str(template!("verdicts.toml"))?;
        let own = verdicts.get(hook.name()).context("there is no template for this hook")?;
        let value = |key: &str| own.get(key).cloned().unwrap_or_default();
        let values = [
            ("hook", hook.name().to_owned()),
            ("hook_snake", hook.name().to_snake_case()),
            ("hook_camel", hook.name().to_upper_camel_case()),
            ("hook_lower_camel", hook.name().to_lower_camel_case()),
            ("reason", value("reason")),
            ("expect", value("expect")),
            ("question", value("question").lines().map(|line| format!("{line}\n")).collect()),
            ("verdict", value(&format!("{language:?}").to_lowercase()).replace('\n', "\n  ")),
        ];
        let fill = |text: &str| {
            values
                .iter()
                .fold(text.to_owned(), |text, (key, value)| text.replace(&format!("{{{{{key}}}}}"), value))
        };
        project.add(language.source_file(), &fill(language.source()))?;
        project.add("cases.toml", &fill(template!("cases.toml")))?;
        project.add(".gitignore", template!("gitignore"))?;
        project.complete()?;
        Ok(project)
    }

    /// Writes the WIT and the support files, where they are missing.
    pub fn complete(&self) -> anyhow::Result<()> {
        if !self.dir.join("wit").exists() {
            WIT_FILES.iter().try_for_each(|(name, text)| self.add(&format!("wit/{name}"), text))?;
        }
        // Rust projects that share a target folder must differ in name.
        let package = self.name.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        self.language
            .support()
            .iter()
            .try_for_each(|(path, text)| self.add(path, &text.replace("{{name}}", &package)))
    }

    /// Never replaces a file.
    fn add(&self, path: &str, text: &str) -> anyhow::Result<()> {
        let path = self.dir.join(path);
        let write = || {
            path.parent().into_iter().try_for_each(fs::create_dir_all).and_then(|()| fs::write(&path, text))
        };
        if path.exists() {
            Ok(())
        } else {
            write().with_context(|| format!("cannot write {}", path.display()))
        }
    }

    pub fn output(&self) -> PathBuf {
        self.dir.join(format!("{}.wasm", self.name))
    }

    /// The built plugin, unless its source is newer.
    pub fn built(&self) -> anyhow::Result<PathBuf> {
        let modified = |path: &Path| fs::metadata(path).and_then(|file| file.modified()).ok();
        let (output, source) = (self.output(), self.dir.join(self.language.source_file()));
        let state = if output.exists() { "is older than its source" } else { "is not built yet" };
        ensure!(
            output.exists() && modified(&output) >= modified(&source),
            "{} {state}; run `talkburst plugin build {}`",
            output.display(),
            self.dir.display()
        );
        Ok(output)
    }
}
