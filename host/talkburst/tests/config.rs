//! Configuration files, as people write them.
#![allow(clippy::unwrap_used)]

use talkburst::Config;

fn read(bytes: impl AsRef<[u8]>) -> Result<Config, String> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("t.toml");
    std::fs::write(&path, bytes).unwrap();
    Config::from_file(&path)
        .map_err(|error| error.to_string().replace(&format!("{}/", dir.path().display()), ""))
}

#[test]
fn a_fault_is_reported_with_its_file_line_and_cause() {
    let user = "[[user]]\naddress = \"sip:a@x\"\n";
    for (rest, expected) in [
        ("[sip]\ntrusted_pers = []", "line 3: unknown key `trusted_pers`; did you mean `trusted_peers`?"),
        (
            "[sip]\nlisten = [\n\"udp://127.0.0.1:1\",\n\"127.0.0.1:2\"]",
            "line 5: \"127.0.0.1:2\" is not of the form",
        ),
        ("[sip]\nlisten = [\"udp://0.0.0.0:1\"]", "line 3: listening on every address needs `advertise`"),
        ("[web]\nlisten = \"8443\"", "line 3: listen under [web] is not of the form"),
        ("[web]\nlisten = \"192.0.2.1:80\"", "line 2: off loopback the radio needs HTTPS"),
        ("[web]\nurl = \"https://x/radio\"", "line 3: url under [web] is not of the form"),
        ("[web]\nlisten = \"127.0.0.1:1\"\ntls_proxy = true", "line 2: tls_proxy under [web] needs url"),
        (
            "[web]\nlisten = \"127.0.0.1:1\"\ntls_proxy = true\nurl = \"https://x\"",
            "line 2: speech does not pass a proxy",
        ),
        (
            "[web]\nlisten = \"0.0.0.0:1\"\nurl = \"https://x\"\nacme = {}",
            "line 2: listening on every address needs advertise",
        ),
        ("[web]\nlisten = \"192.0.2.1:1\"\nacme = {}", "line 2: [web.acme] needs url"),
        ("[media]\nports = [3, 4]", "line 3: ports must hold"),
        ("[floor]\ngrace_seconds = -1", "line 3: grace_seconds must be from 0"),
        (&format!("{user}qoe = \"gold\""), "line 4: \"gold\" is not basic, premium"),
        (&format!("{user}wps = 1"), "line 3: sip:a@x has a wps level"),
        (&format!("{user}{}", user.replace("@x", "@X")), "line 5: sip:a@x is defined twice"),
        (
            "[[group]]\naddress = \"sip:g@x\"\nkind = \"chatt\"\nmembers = []",
            "line 4: unknown value `chatt`; did you mean `chat`?",
        ),
        ("[[group]]\naddress = \"sip:g@x\"\nkind = \"chat\"", "line 2: missing key `members`"),
    ] {
        let error = read(format!("domain = \"x\"\n{rest}")).unwrap_err();
        assert!(error.starts_with(&format!("t.toml, {expected}")), "{error}");
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = "domain = \"x\"\n[[user]]\naddress = \"sip:a@x\"\nname = \"Zoë\"\nqoe = \"government-use\"\n";
    let utf_16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let saved = [
        utf_16(&marked, u16::to_le_bytes),
        utf_16(&marked, u16::to_be_bytes),
        utf_16(text, u16::to_le_bytes),
        marked.into(),
        text.replace("government-use", "Government Use").into(),
    ];
    saved.iter().for_each(|bytes| assert_eq!(read(bytes).unwrap().users, read(text).unwrap().users));
    assert!(read(b"domain = \"x\"\n# Zo\xeb").unwrap_err().contains("line 2 is not valid UTF-8"));
}

#[test]
fn printing_a_configuration_shows_no_secret() {
    let mut config = talkburst::Config::new("poc.example");
    config.store = Some("redis://node:secret@127.0.0.1:6379".into());
    config.admin.token = Some("secret".into());
    config.users.push(talkburst::config::User::new("sip:ann@poc.example").with_password("secret"));
    let printed = format!("{config:?}");
    assert!(
        !printed.contains("secret") && printed.contains("redis://127.0.0.1:6379") && printed.contains("ann")
    );
}

#[test]
fn a_file_and_a_program_get_the_same_defaults() {
    use talkburst::config::{Group, GroupKind, User};
    let entries =
        "[[user]]\naddress = 'sip:a@x'\n[[group]]\naddress = 'sip:g@x'\nkind = 'chat'\nmembers = ['sip:a@x']";
    let config = read(format!("domain = 'x'\n{entries}")).unwrap();
    assert_eq!(config.users, [User::new("sip:a@x")]);
    assert_eq!(config.groups, [Group::new("sip:g@x", GroupKind::Chat, ["sip:a@x"])]);
}
