//! What spreadsheets export, in whichever encoding and with whichever separator.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::{TableError, json};

const SEPARATORS: [u8; 4] = *b"\t,;|";
/// How many rows are looked at to find the separator.
const SAMPLE: usize = 50;

/// The text, with `\n` at the end of each line.
pub(super) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, TableError> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(TableError::new("it is a workbook or an archive; export the sheet as CSV"));
    }
    // In any script, the ends of lines and the separators are ASCII.
    let units = || bytes.chunks_exact(2).take(4096);
    let is_mark = |byte: u8| byte == b'\n' || SEPARATORS.contains(&byte);
    let encoding = match (Encoding::for_bom(bytes), bytes) {
        (Some((marked, _)), _) => marked,
        (_, [1..=255, 0, ..]) => UTF_16LE,
        (_, [0, 1..=255, ..]) => UTF_16BE,
        // A stray NUL is not UTF-16, which has one in each line.
        _ if bytes.iter().filter(|byte| **byte == 0).count()
            < bytes.iter().filter(|byte| **byte == b'\n').count()
            && std::str::from_utf8(bytes).is_ok() =>
        {
            UTF_8
        }
        _ if units().any(|unit| is_mark(unit[0]) && unit[1] == 0) => UTF_16LE,
        _ if units().any(|unit| unit[0] == 0 && is_mark(unit[1])) => UTF_16BE,
        // Text in another encoding hardly ever has a sequence that is valid UTF-8, so such a file is damaged UTF-8.
        _ if std::str::from_utf8(bytes).is_ok()
            || bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii()) =>
        {
            UTF_8
        }
        _ => WINDOWS_1252,
    };
    match encoding.decode(bytes) {
        (text, _, false) if text.contains('\r') => Ok(text.replace("\r\n", "\n").replace('\r', "\n").into()),
        (text, _, false) => Ok(text),
        (text, _, true) => {
            let line = text.split('\u{fffd}').next().unwrap_or_default().split('\n').count();
            Err(TableError::at(line, format!("it is not valid {}; save the file as UTF-8", encoding.name())))
        }
    }
}

fn reader(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(text.as_bytes())
}

/// How badly a separator fits the rows that it gives; `None` if it separates nothing.
fn misfit(separator: u8, rows: &[csv::StringRecord]) -> Option<impl Ord + use<>> {
    let is_uri_parameter = |row: &csv::StringRecord| {
        let is_name = |name: &str| name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
        separator == b';'
            && ["sip:", "sips:", "tel:"].iter().any(|scheme| row[0].starts_with(scheme))
            && row[1].split_once('=').is_some_and(|(name, _)| is_name(name))
    };
    let first_split = rows.iter().position(|row| row.len() > 1 && !is_uri_parameter(row))?;
    let (first, is_ragged) = (&rows[first_split], rows.iter().any(|row| row.len() != rows[0].len()));
    let is_part_of_text = match separator {
        b'\t' => {
            first.iter().skip(1).all(|cell| cell.trim().is_empty()) || first[0].ends_with([',', ';', '|'])
        }
        _ => first[1].starts_with(' '),
    };
    // Keys hold a separator less often than values do, and nothing holds a tab.
    Some((first_split, is_ragged, is_part_of_text, separator != b'\t', first[0].len()))
}

fn separator_of(text: &str) -> u8 {
    let best_in = |text: &str| {
        let rank = |separator: u8| {
            let is_filled = |row: &csv::StringRecord| row.iter().any(|cell| !cell.trim().is_empty());
            let rows: Vec<_> = reader(text, separator)
                .records()
                .map_while(Result::ok)
                .filter(is_filled)
                .take(SAMPLE)
                .collect();
            Some((misfit(separator, &rows)?, separator))
        };
        SEPARATORS.into_iter().filter_map(rank).min().map(|(_, best)| best)
    };
    // In a list of keys alone, a later row with a second column must not pass for a key.
    let odd_line = || {
        text.lines().filter(|line| line.contains(SEPARATORS.map(char::from))).take(SAMPLE).find_map(best_in)
    };
    best_in(text).or_else(odd_line).unwrap_or(b',')
}

/// Takes off the quotation marks that the reader has left: those after a space, and those of Excel's `="0049"`.
fn unquoted(cell: &str) -> Result<&str, String> {
    let opened =
        cell.strip_prefix("=\"").or_else(|| cell.strip_prefix([' ', '\t'])?.trim_start().strip_prefix('"'));
    opened.map_or(Ok(cell), |rest| {
        rest.trim_end()
            .strip_suffix('"')
            .ok_or_else(|| "a quotation mark opens after a space, or within a cell".into())
    })
}

/// Gives `take` each row that is not empty, with the number of its line. That returns `false` for a title, which may have any width.
pub(super) fn read(
    text: &str,
    mut take: impl FnMut(usize, &[&str]) -> Result<bool, String>,
) -> Result<(), TableError> {
    if ["<!doctype", "<html", "<?xml"]
        .iter()
        .any(|start| text.trim_start().get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start)))
    {
        return Err(TableError::at(1, "it is a web page or XML, and not CSV or JSON"));
    }
    // Read as CSV, it would be a table of fragments in which no key is found.
    let is_remark = |line: &str| ["#", "//", "```"].iter().any(|mark| line.trim_start().starts_with(mark));
    let remarks = text.split_inclusive('\n').take_while(|line| is_remark(line)).map(str::len).sum();
    if remarks > 0 && json::is_json(&text[remarks..]) {
        return Err(TableError::at(1, "JSON can have no comment or other text before it"));
    }
    // Some programs end a file with Ctrl-Z, and Excel may name the separator in a line of its own.
    let text = text.trim_end_matches('\u{1a}');
    let (text, separator, mut line) = match text.as_bytes() {
        [b's', b'e', b'p', b'=', named, b'\n', ..] => (&text[6..], *named, 2),
        _ => (text, separator_of(text), 1),
    };
    let (mut rows, mut row) = (reader(text, separator), csv::StringRecord::new());
    let (mut start, mut first) = (0, None);
    while rows.read_record(&mut row).map_err(|error| TableError::at(line, error.to_string()))? {
        let end = rows.position().byte() as usize;
        let written = text[start..end].trim_start_matches('\n');
        line += end - start - written.len();
        let fault = |cause: String| TableError::at(line, cause);
        // The reader would take the lines that follow into the cell.
        let has_open_quote = written.matches('"').count() % 2 == 1
            && (row.as_slice().contains('\n')
                || end == text.len()
                    && written.split(char::from(separator)).any(|cell| cell.starts_with('"')));
        if has_open_quote {
            return Err(fault("a quotation mark is opened and not closed".into()));
        }
        if let Some(last_filled) = (0..row.len()).rfind(|column| !row[*column].trim().is_empty()) {
            let (first_line, columns) = first.unwrap_or((line, row.len()));
            // Excel leaves out some empty cells at the ends of rows, so only a key with nothing after it is too short.
            if last_filled >= columns || (row.len() == 1 && columns > 1) {
                let (own, separator) = (row.len(), char::from(separator));
                return Err(fault(format!(
                    "the columns between {separator:?} are {own} here, and {columns} in line {first_line}"
                )));
            }
            let cells = row.iter().map(unquoted).collect::<Result<Vec<_>, _>>().map_err(fault)?;
            first = take(line, &cells).map_err(fault)?.then_some((first_line, columns));
        }
        (start, line) = (end, line + written.matches('\n').count());
    }
    Ok(())
}
