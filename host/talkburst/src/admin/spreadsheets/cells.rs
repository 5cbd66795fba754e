//! The columns of users and groups, and their values as the text of a cell.

use serde_json::Value;
use talkburst_poc::Address;

use crate::admin::directory::Kind;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Text,
    /// Text on one line.
    Name,
    Uri,
    /// One of a few words, in any case.
    Word,
    Switch,
    Number,
    Words,
    Addresses,
    /// A JSON object.
    Table,
}

use Form::{Addresses, Name, Number, Switch, Table, Text, Uri, Word, Words};

const USER: &[(&str, Form)] = &[
    ("address", Text),
    ("name", Name),
    ("password", Text),
    ("ha1", Words),
    ("plain_phone", Switch),
    ("voice_activated", Switch),
    ("qoe", Word),
    ("wps", Number),
    ("network_box", Switch),
    ("network_box_rule", Word),
    ("ue_box_rule", Word),
    ("accept_from", Addresses),
    ("reject_from", Addresses),
    ("accept_media", Words),
    ("reject_anonymous", Switch),
    ("may_override_answer_mode", Switch),
    ("override_from", Addresses),
    ("max_sessions", Number),
    ("attributes", Table),
];
const GROUP: &[(&str, Form)] = &[
    ("address", Text),
    ("name", Name),
    ("kind", Word),
    ("members", Addresses),
    ("dispatchers", Addresses),
    ("record", Switch),
    ("allow_anonymity", Switch),
    ("allow_conference_state", Switch),
    ("allow_invite", Switch),
    ("allow_conditions_change", Switch),
    ("ends_with_initiator", Switch),
    ("invite_latecomers", Switch),
    ("encryption", Word),
    ("max_participants", Number),
    ("qoe", Word),
    ("crisis_entity", Uri),
    ("member_server", Uri),
    ("attributes", Table),
];
/// Before the key of an attribute that has a column of its own.
pub(super) const ATTRIBUTE: &str = "attributes.";

pub(super) fn columns(kind: Kind) -> &'static [(&'static str, Form)] {
    if kind == Kind::User { USER } else { GROUP }
}

/// A spreadsheet would run text that begins so. An apostrophe counts too, so that the escape can be undone.
fn needs_escape(text: &str) -> bool {
    text.starts_with(['\t', '\r', '\n'])
        || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠', '\'', '"'])
}

pub(super) fn escaped(text: String) -> String {
    if needs_escape(&text) { format!("'{text}") } else { text }
}

pub(super) fn unescaped(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|rest| needs_escape(rest)).unwrap_or(cell)
}

pub(super) fn text_of(value: Option<&Value>) -> String {
    match value {
        None | Some(Value::Null) => String::new(),
        Some(Value::Object(table)) if table.is_empty() => String::new(),
        Some(Value::String(text)) => text.clone(),
        Some(Value::Array(items)) => {
            items.iter().map(|item| text_of(Some(item))).collect::<Vec<_>>().join(" ")
        }
        Some(other) => other.to_string(),
    }
}

/// An empty cell is `null`, which stands for the default.
pub(super) fn value_of(cell: &str, form: Form, domain: &str) -> Result<Value, String> {
    let (cell, lower) = (cell.trim(), cell.trim().to_lowercase());
    // What has `=` and no `@` is a parameter of the address before it.
    let items = || {
        cell.split(|c: char| c.is_whitespace() || ",;|".contains(c))
            .filter(|item| !item.is_empty() && (item.contains('@') || !item.contains('=')))
    };
    let address = |item: &str| match item {
        _ if item.contains('*') => {
            Ok(if item.starts_with("*@") { format!("sip:{item}") } else { item.into() })
        }
        _ => Address::typed(item, domain)
            .map(|address| address.to_string())
            .ok_or_else(|| format!("{item:?} is not an address")),
    };
    Ok(match form {
        _ if cell.is_empty() => Value::Null,
        Text => cell.into(),
        Name if cell.chars().any(|c| c.is_control() && !c.is_whitespace()) => {
            return Err(format!("{cell:?} has a control character"));
        }
        Name => cell.split_whitespace().collect::<Vec<_>>().join(" ").into(),
        Uri if cell.contains(':') => cell.into(),
        Uri => address(cell)?.into(),
        Word => lower.into(),
        // Spreadsheets write true and false in their user's language.
        Switch => match lower.as_str() {
            "true" | "yes" | "y" | "1" | "x" | "on" | "ja" | "oui" | "wahr" | "vrai" | "verdadero"
            | "verdadeiro" | "vero" | "waar" => true.into(),
            "false" | "no" | "n" | "0" | "off" | "nein" | "non" | "falsch" | "faux" | "falso" | "onwaar" => {
                false.into()
            }
            _ => return Err(format!("{cell:?} is neither true nor false")),
        },
        Number => {
            let whole = cell
                .split_once(['.', ','])
                .filter(|(_, rest)| matches!(*rest, "0" | "00"))
                .map_or(cell, |(whole, _)| whole);
            whole.parse::<u32>().map_err(|_| format!("{cell:?} is not a whole number"))?.into()
        }
        Words => items().collect(),
        Addresses => items().map(address).collect::<Result<_, _>>()?,
        Table => serde_json::from_str(cell).ok().filter(Value::is_object).ok_or("it is not a JSON object")?,
    })
}
