//! What an import would change.

use std::collections::{BTreeSet, HashMap, HashSet};

use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use talkburst_poc::{Address, Directory};
use talkburst_policy::Table;

use super::cells::{ATTRIBUTE, Form, columns, text_of, unescaped, value_of};
use crate::admin::directory::{Fields, Kind, merge};
use crate::server::{Checked, Shared};

/// How many changes and errors a preview lists.
const LISTED: usize = 200;
const MAX_ROWS: usize = 500_000;
/// The header may follow a title.
const TITLE_LINES: usize = 10;

#[derive(PartialEq)]
enum Column {
    Key(&'static str, Form),
    Attribute(String),
    Ignored,
}

fn column_of(heading: &str, kind: Kind) -> Column {
    let heading = heading.trim();
    if let Some((_, key)) =
        heading.split_at_checked(ATTRIBUTE.len()).filter(|(start, _)| start.eq_ignore_ascii_case(ATTRIBUTE))
    {
        return Column::Attribute(key.into());
    }
    let key = heading
        .to_lowercase()
        .split([' ', '\u{a0}', '-', '_'])
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("_");
    let key = match key.as_str() {
        "sip_address" | "sip_uri" | "uri" | "username" | "user_name" => "address",
        "display_name" | "full_name" | "nick_name" | "nickname" => "name",
        own if own == kind.name() => "address",
        other => other,
    };
    columns(kind)
        .iter()
        .find(|(own, _)| *own == key)
        .map_or(Column::Ignored, |(key, form)| Column::Key(key, *form))
}

#[derive(Default)]
pub(super) struct Plan {
    pub changes: Vec<Checked>,
    added: usize,
    unchanged: usize,
    listed: Vec<Value>,
    error_count: usize,
    errors: Vec<(usize, String)>,
    ignored: Vec<String>,
    /// Members in our domain who are no users.
    unknown_members: BTreeSet<String>,
    digest: Sha256,
}

struct Sheet<'a> {
    kind: Kind,
    server: &'a Shared,
    directory: &'a Directory,
    changeable: &'a HashSet<Address>,
    columns: Vec<Column>,
    /// The line of each address so far.
    lines: HashMap<Address, usize>,
    plan: Plan,
}

impl Sheet<'_> {
    fn take_header(&mut self, cells: &[&str]) -> Result<(), String> {
        let columns: Vec<_> = cells.iter().take(1000).map(|heading| column_of(heading, self.kind)).collect();
        if !columns.contains(&Column::Key("address", Form::Text)) {
            return Ok(());
        }
        for (position, (column, heading)) in columns.iter().zip(cells).enumerate() {
            match column {
                Column::Ignored => {
                    self.plan.ignored.extend((!heading.trim().is_empty()).then(|| heading.trim().to_owned()))
                }
                _ if columns[..position].contains(column) => {
                    return Err(format!("the column {heading:?} says the same as one before it"));
                }
                _ => {}
            }
        }
        self.columns = columns;
        Ok(())
    }

    /// What the row says otherwise than an export of the present entry would.
    fn patch(&self, address: &Address, cells: &[&str], present: &Fields) -> Result<Fields, String> {
        let (mut patch, domain) = (Fields::new(), &self.server.started_with.domain);
        let is_same = |cell: &str, value| {
            cell.trim() == text_of(value).replace("\r\n", "\n").replace('\r', "\n").trim()
        };
        let mut attributes = Fields::new();
        for (position, column) in self.columns.iter().enumerate() {
            let cell = unescaped(cells.get(position).unwrap_or(&""));
            match column {
                Column::Ignored | Column::Key("address", _) => {}
                Column::Key("password", _)
                    if cell.trim().is_empty()
                        || self
                            .directory
                            .user(address)
                            .is_some_and(|user| user.has_password(cell.trim(), domain)) => {}
                Column::Key(key, _) if is_same(cell, present.get(*key)) => {}
                Column::Key(key, form) => drop(patch.insert(
                    key.to_string(),
                    value_of(cell, *form, domain).map_err(|cause| format!("{key}: {cause}"))?,
                )),
                Column::Attribute(key)
                    if is_same(cell, present.get("attributes").and_then(|all| all.get(key))) => {}
                Column::Attribute(key) => {
                    drop(attributes.insert(key.clone(), value_of(cell, Form::Text, domain)?))
                }
            }
        }
        if !attributes.is_empty() {
            let mut all = patch
                .get("attributes")
                .or(present.get("attributes"))
                .and_then(Value::as_object)
                .cloned()
                .unwrap_or_default();
            all.extend(attributes);
            all.retain(|_, value| !value.is_null());
            patch.insert("attributes".into(), all.into());
        }
        Ok(patch)
    }

    fn take_row(&mut self, line: usize, cells: &[&str]) -> Result<(), String> {
        let (kind, directory, domain) = (self.kind, self.directory, &self.server.started_with.domain);
        let typed = self
            .columns
            .iter()
            .zip(cells)
            .find(|(column, _)| matches!(column, Column::Key("address", _)))
            .map_or("", |(_, cell)| unescaped(cell).trim());
        let address = Address::typed(typed, domain)
            .filter(|_| !typed.contains(char::is_whitespace))
            .ok_or_else(|| format!("{typed:?} is not an address"))?;
        if let Some(first) = self.lines.insert(address.clone(), line) {
            return Err(format!("{address} is in line {first} too"));
        }
        let before = kind.shown(directory, &address);
        let patch = self.patch(&address, cells, before.as_ref().unwrap_or(&Fields::new()))?;
        if before.is_some() && patch.is_empty() {
            self.plan.unchanged += 1;
            return Ok(());
        }
        let (mut fields, sets_password) = (
            kind.whole(directory, &address).unwrap_or_default(),
            patch.contains_key("password") || patch.contains_key("ha1"),
        );
        let keys: Vec<_> = patch.keys().filter(|key| *key != "password" && *key != "ha1").cloned().collect();
        merge(&mut fields, patch);
        fields.insert("address".into(), address.as_str().into());
        if kind == Kind::Group {
            fields.entry("members").or_insert(json!([]));
            fields.entry("kind").or_insert("prearranged".into());
        }
        let members = fields
            .get("members")
            .and_then(Value::as_array)
            .into_iter()
            .flatten()
            .filter_map(|member| member.as_str()?.parse::<Address>().ok());
        let unknown = members.filter(|member| {
            member.domain() == domain && !directory.has_user(member) && !directory.has_group(member)
        });
        self.plan.unknown_members.extend(
            unknown
                .take(LISTED.saturating_sub(self.plan.unknown_members.len()))
                .map(|member| member.to_string()),
        );
        let checked = kind.check(self.server, directory, fields)?;
        // The same value may be spelt in several ways.
        let (after, old) =
            (checked.shown(), |key: &String| before.as_ref().and_then(|before| before.get(key)));
        let differing = keys.iter().filter(|key| old(key) != after.get(key));
        let mut differences: Fields =
            differing.map(|key| (key.clone(), json!({ "from": old(key), "to": after.get(key) }))).collect();
        differences
            .extend(sets_password.then(|| ("password".into(), json!({ "from": null, "to": "(new)" }))));
        if before.is_some() && differences.is_empty() {
            self.plan.unchanged += 1;
            return Ok(());
        }
        if before.is_some() && !self.changeable.contains(&address) {
            return Err(format!("{address} comes from the configuration; change it there"));
        }
        let change = json!({ "line": line, "address": address.as_str(), "new": before.is_none(), "fields": differences });
        let plan = &mut self.plan;
        plan.digest.update(change.to_string());
        plan.added += usize::from(before.is_none());
        plan.listed.extend((plan.listed.len() < LISTED).then_some(change));
        plan.changes.push(checked);
        Ok(())
    }
}

impl Plan {
    /// Fails only if the file as a whole cannot be read. It blocks.
    pub fn of(
        file: &[u8],
        kind: Kind,
        server: &Shared,
        directory: &Directory,
        changeable: &HashSet<Address>,
    ) -> Result<Self, String> {
        let mut sheet = Sheet {
            kind,
            server,
            directory,
            changeable,
            columns: Vec::new(),
            lines: HashMap::new(),
            plan: Self::default(),
        };
        let take = |line: usize, cells: &[&str]| {
            if sheet.columns.is_empty() {
                if line <= TITLE_LINES {
                    sheet.take_header(cells)?;
                }
                return Ok(!sheet.columns.is_empty());
            }
            if sheet.lines.len() >= MAX_ROWS {
                return Err(format!("an import takes up to {MAX_ROWS} rows"));
            }
            if let Err(cause) = sheet.take_row(line, cells) {
                sheet.plan.error_count += 1;
                sheet.plan.errors.extend((sheet.plan.errors.len() < LISTED).then_some((line, cause)));
            }
            Ok(true)
        };
        Table::read_rows(file, take).map_err(|error| format!("the file cannot be read: {error}"))?;
        if sheet.columns.is_empty() {
            return Err("the file needs a first row that names its columns, one of them \"address\"".into());
        }
        Ok(sheet.plan)
    }

    pub fn digest(&self) -> String {
        hex::encode(&self.digest.clone().finalize()[..16])
    }

    pub fn first_error(&self) -> Option<String> {
        self.errors.first().map(|(line, cause)| format!("line {line} is wrong: {cause}"))
    }

    pub fn summary(&self) -> String {
        let first: Vec<_> =
            self.listed.iter().take(20).filter_map(|change| change["address"].as_str()).collect();
        format!(
            "{} added and {} changed, the first of them {}",
            self.added,
            self.changes.len() - self.added,
            first.join(", ")
        )
    }

    pub fn view(&self) -> Value {
        json!({
            "plan": self.errors.is_empty().then(|| self.digest()),
            "added": self.added,
            "changed": self.changes.len() - self.added,
            "unchanged": self.unchanged,
            "wrong": self.error_count,
            "changes": self.listed,
            "errors": self.errors.iter().map(|(line, cause)| json!({ "line": line, "error": cause })).collect::<Value>(),
            "ignored_columns": self.ignored,
            "unknown_members": self.unknown_members,
        })
    }
}
