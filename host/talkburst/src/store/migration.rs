//! From schema 1, which had one list of contacts and one of settings for each user, to schema 2.

use super::{Row, Table, presence};

/// The tables whose rows differ.
pub(super) const CHANGED: [Table; 2] = [Table::Contacts, Table::Settings];

pub(super) fn from_schema_1(old: Vec<Row>) -> Result<Vec<Row>, String> {
    let mut rows = Vec::with_capacity(old.len());
    for row in old {
        if CHANGED.contains(&row.table) {
            rows.extend(
                split(&row).map_err(|cause| format!("its entry for {} is damaged: {cause}", row.address))?,
            );
        } else {
            rows.push(row);
        }
    }
    Ok(rows)
}

fn split(Row { table, address, json }: &Row) -> Result<Vec<Row>, String> {
    let list: Vec<serde_json::Map<_, _>> =
        serde_json::from_str(json.as_deref().unwrap_or("[]")).map_err(|error| error.to_string())?;
    let user = address.parse()?;
    let row = |(order, mut fields): (usize, serde_json::Map<_, _>)| {
        fields.insert("order".into(), order.into());
        Ok(presence::row(&user, presence::entry(*table, &serde_json::Value::Object(fields).to_string())?))
    };
    list.into_iter().enumerate().map(row).collect()
}
