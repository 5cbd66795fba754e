//! Test cases: a question, the facts around it, and the verdict expected.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::ensure;
use serde::Deserialize;
use serde_json::{Value, json};
use talkburst_poc::Address;
use talkburst_poc::offer::{profile_name, profile_named};
use talkburst_policy::{Candidate, Facts, Hook, Outcome, Question, Step, Verdict};
use talkburst_sip::Headers;

use super::Loaded;
use crate::cli::say;
use crate::config::{ConfigError, read_toml, text_table, with_suggestion};

/// Noon on Monday, 5 January 2026, UTC.
const DEFAULT_TIME: u64 = 1_767_614_400;
/// Fields that hold text, whose letter case counts.
const FREE_TEXT: [&str; 7] =
    ["nick-name", "subject", "alert-info", "call-info", "conditions", "reject", "refuse"];

#[derive(Default, Deserialize)]
struct Table(#[serde(deserialize_with = "text_table")] BTreeMap<String, String>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    /// For every case.
    #[serde(default)]
    settings: Table,
    #[serde(default)]
    attributes: BTreeMap<String, Table>,
    #[serde(default, rename = "case")]
    cases: Vec<toml::Spanned<Written>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Written {
    name: Option<String>,
    hook: Option<String>,
    time: Option<toml::Value>,
    group: Option<String>,
    settings: Table,
    headers: Table,
    attributes: BTreeMap<String, Table>,
    counts: BTreeMap<String, u32>,
    question: toml::Table,
    expect: Option<toml::Value>,
    reason: Option<String>,
}

pub struct Case {
    pub name: String,
    question: Question,
    facts: Arc<dyn Facts>,
    settings: BTreeMap<String, String>,
    now: u64,
    expected: Outcome,
    reason: Option<String>,
}

struct CaseFacts {
    group: Option<String>,
    headers: Headers,
    attributes: BTreeMap<(String, String), String>,
    counts: BTreeMap<String, u32>,
    directory: Option<Arc<dyn Facts>>,
}

impl Facts for CaseFacts {
    fn header(&self, name: &str) -> Vec<String> {
        self.headers.all(name).map(str::to_owned).collect()
    }

    fn attribute(&self, address: &str, key: &str) -> Option<String> {
        let own = self.attributes.get(&(canonical(address), key.to_owned())).cloned();
        own.or_else(|| self.directory.as_ref()?.attribute(address, key))
    }

    fn group(&self) -> Option<&str> {
        self.group.as_deref()
    }

    /// A case stands alone, so nothing has been counted before it unless it says so.
    fn recorded_count(&self, key: &str, _: u32) -> Option<u32> {
        Some(self.counts.get(key).copied().unwrap_or(1))
    }
}

fn canonical(text: &str) -> String {
    text.parse::<Address>()
        .ok()
        .filter(|_| !text.contains(';'))
        .map_or_else(|| text.to_owned(), |address| address.to_string())
}

/// Spells keys, addresses and fixed words as the server would.
fn normalise(value: Value, is_free_text: bool) -> Value {
    match value {
        Value::String(text) if is_free_text => text.into(),
        Value::String(text) if text.contains(':') => canonical(&text).into(),
        Value::String(text) => profile_named(&text)
            .map_or_else(
                |_| text.trim().to_lowercase().replace('_', "-"),
                |profile| profile_name(profile).into(),
            )
            .into(),
        Value::Array(items) => items.into_iter().map(|item| normalise(item, is_free_text)).collect(),
        Value::Object(fields) => {
            let field = |(key, value): (String, Value)| {
                let key = key.replace('_', "-");
                let value = normalise(value, FREE_TEXT.contains(&key.as_str()));
                (key, value)
            };
            Value::Object(fields.into_iter().map(field).collect())
        }
        other => other,
    }
}

fn merge(base: &mut Value, over: Value) {
    match (base, over) {
        (Value::Object(base), Value::Object(over)) => {
            over.into_iter().for_each(|(key, value)| merge(base.entry(key).or_insert(Value::Null), value))
        }
        (base, over) => *base = over,
    }
}

fn question(hook: Hook, written: &toml::Table) -> Result<Question, String> {
    let (ann, bob) = ("sip:ann@poc.example", "sip:bob@poc.example");
    let mut json = match hook {
        Hook::QoeAuthorization => json!({"user": ann, "subscribed": "basic"}),
        Hook::FloorPolicy => json!({"participant": {"address": bob}, "default-talk-seconds": 30}),
        Hook::MemberSelection => json!({"places": 999}),
        Hook::MediaPath => json!({"anchor": true}),
        _ => json!({}),
    };
    merge(&mut json, json!({"invitation": {"caller": {"address": ann}, "target": bob}}));
    merge(&mut json, normalise(serde_json::to_value(written).unwrap_or_default(), false));
    Question::from_json(hook, json)
        .map_err(|error| format!("in the question: {}", with_suggestion(&error.to_string())))
}

fn expected(hook: Hook, written: &toml::Value) -> Result<Outcome, String> {
    let json = normalise(serde_json::to_value(written).unwrap_or_default(), false);
    let verdict = match json.as_str() {
        Some("none") => return Ok(Outcome::Passed),
        // TOML has no null, so `network-box(none)` is written as the bare word.
        Some(word) => {
            Verdict::from_json(hook, json!({word: null})).or_else(|_| Verdict::from_json(hook, json.clone()))
        }
        None => Verdict::from_json(hook, json),
    };
    verdict
        .map(Outcome::Verdict)
        .map_err(|error| format!("in expect: {}", with_suggestion(&error.to_string())))
}

/// A TOML date-time or time of day. With no offset it is UTC.
fn seconds(written: &toml::Value) -> Option<u64> {
    let text = written.as_str().map_or_else(
        || written.as_datetime().map(ToString::to_string),
        |text| Some(text.trim().to_owned()),
    )?;
    let of_day =
        ["%H:%M:%S", "%H:%M"].iter().find_map(|format| chrono::NaiveTime::parse_from_str(&text, format).ok());
    let on_default_day = of_day
        .map(|time| DEFAULT_TIME - 12 * 3600 + u64::from(chrono::Timelike::num_seconds_from_midnight(&time)));
    let full = || {
        [text.clone(), format!("{text}Z")]
            .iter()
            .find_map(|text| chrono::DateTime::parse_from_rfc3339(text).ok())
    };
    on_default_day.or_else(|| full()?.timestamp().try_into().ok())
}

fn case(written: &Written, file: &File, loaded: &Loaded) -> Result<Case, String> {
    let hook = match (&written.hook, &loaded.candidate.description().hooks[..]) {
        (Some(name), _) => name.parse()?,
        (None, [only]) => *only,
        (None, _) => return Err("the plugin has several hooks, so the case needs `hook`".into()),
    };
    if !loaded.candidate.description().hooks.contains(&hook) {
        return Err(format!("the plugin does not answer {hook}"));
    }
    let mut headers = Headers::default();
    written.headers.0.iter().for_each(|(name, value)| headers.push(name, value));
    let tables = file.attributes.iter().chain(&written.attributes);
    let attributes = tables
        .flat_map(|(address, table)| {
            table.0.iter().map(|(key, value)| ((canonical(address), key.clone()), value.clone()))
        })
        .collect();
    let facts = CaseFacts {
        group: written.group.as_deref().map(canonical),
        headers,
        attributes,
        counts: written.counts.clone(),
        directory: loaded.directory.clone(),
    };
    let now = written.time.as_ref().map_or(Some(DEFAULT_TIME), seconds);
    Ok(Case {
        name: written.name.clone().unwrap_or_else(|| hook.name().into()),
        question: question(hook, &written.question)?,
        facts: Arc::new(facts),
        settings: [loaded.candidate.settings(), &file.settings.0, &written.settings.0]
            .into_iter()
            .flat_map(Clone::clone)
            .collect(),
        now: now.ok_or("time must be like 23:30:00 or 2026-01-05T23:30:00Z")?,
        expected: expected(
            hook,
            written.expect.as_ref().ok_or("the case needs `expect`: a verdict, or \"none\"")?,
        )?,
        reason: written.reason.clone(),
    })
}

pub fn read(path: &Path, loaded: &Loaded) -> anyhow::Result<Vec<Case>> {
    let (file, text): (File, _) = read_toml(path)?;
    ensure!(!file.cases.is_empty(), "{} has no [[case]]", path.display());
    let read = |written: &toml::Spanned<Written>| {
        let line = Some(text[..written.span().start].split('\n').count());
        case(written.get_ref(), &file, loaded)
            .map_err(|cause| ConfigError { line, ..ConfigError::new(cause) }.in_file(path).into())
    };
    file.cases.iter().map(read).collect()
}

/// The default question of each of the plugin's hooks.
pub fn defaults(loaded: &Loaded) -> anyhow::Result<Vec<Case>> {
    let file = File { settings: Table::default(), attributes: BTreeMap::new(), cases: Vec::new() };
    let written = |hook: &Hook| Written {
        hook: Some(hook.name().into()),
        expect: Some("none".into()),
        ..Written::default()
    };
    loaded
        .candidate
        .description()
        .hooks
        .iter()
        .map(|hook| case(&written(hook), &file, loaded).map_err(anyhow::Error::msg))
        .collect()
}

impl Case {
    /// Returns a function that asks the question.
    pub fn prepare<'a>(&'a self, candidate: &'a mut Candidate) -> impl Fn() -> Step + 'a {
        candidate.set_settings(self.settings.clone());
        || candidate.ask(&self.question, &self.facts, self.now)
    }
}

pub fn test(cases: &[Case], candidate: &mut Candidate) -> anyhow::Result<()> {
    let mut failed = 0;
    for case in cases {
        let step = case.prepare(candidate)();
        let reason = if step.reason.is_empty() { String::new() } else { format!(" ({})", step.reason) };
        let wrong_reason = case.reason.as_ref().filter(|wanted| !step.reason.contains(*wanted));
        match wrong_reason {
            _ if step.outcome != case.expected => {
                say!("FAILED  {}: expected {}, got {}{reason}", case.name, case.expected, step.outcome)
            }
            Some(wanted) => {
                say!("FAILED  {}: expected the reason {wanted:?}, got {:?}", case.name, step.reason)
            }
            None => say!("ok      {}: {}{reason}", case.name, step.outcome),
        }
        step.output.lines().for_each(|line| say!("        | {line}"));
        failed += usize::from(step.outcome != case.expected || wrong_reason.is_some());
    }
    say!("{} passed, {failed} failed", cases.len() - failed);
    ensure!(failed == 0, "{failed} of {} cases failed", cases.len());
    Ok(())
}
