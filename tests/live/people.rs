//! Users and groups through the API: searching, editing, devices, and CSV.

use serde_json::{Value, json};
use talkburst_system_tests::*;

use crate::any_store::crash;

#[track_caller]
fn import(server: &Server, kind: &str, file: impl AsRef<[u8]>) -> Value {
    let (status, preview) = server.api("POST", &format!("{kind}.csv"), &file);
    assert_eq!((status, &preview["errors"]), (200, &json!([])), "{preview}");
    assert_eq!(
        server.api("POST", &format!("{kind}.csv?plan={}", preview["plan"].as_str().unwrap()), &file),
        (200, preview.clone())
    );
    preview
}

fn export(server: &Server, kind: &str) -> String {
    String::from_utf8(server.http("GET", &format!("/api/v1/{kind}.csv"), &[], b"").1).unwrap()
}

#[test]
fn an_edit_keeps_the_password_and_a_list_is_searched_by_name_and_read_in_pages() {
    let (server, eve) = (Server::start(CREW), "users/sip:eve@poc.example");
    assert_eq!(server.api("PATCH", eve, "{}").0, 404);
    server.api("PUT", eve, r#"{"password": "secret", "max_sessions": 9}"#);
    assert_eq!(server.http("PUT", &format!("/api/v1/{eve}"), &[("If-None-Match", "*")], b"{}").0, 412);
    let (_, edited) = server.api("PATCH", eve, r#"{"name": "Ève Ünal", "max_sessions": null}"#);
    assert_eq!(edited["max_sessions"], server.get("users/sip:bob@poc.example")["max_sessions"]);
    assert_eq!(server.api("PATCH", "users/sip:bob@poc.example", "{}").0, 409);
    let found = server.get("users?find=%C3%BCNAL&details=true");
    assert_eq!(
        json!([found[0]["has_password"], found[0]["configured"], found[1]]),
        json!([true, false, null])
    );
    let page = server.get("users?after=sip:bob@poc.example&limit=1&details=true");
    assert_eq!(
        json!([page[0]["address"], page[0]["configured"], page[1]]),
        json!(["sip:cat@poc.example", true, null])
    );
}

#[test]
fn signing_one_of_two_devices_out_ends_its_call_and_leaves_the_other() {
    let server = Server::start(&format!("[web]\nlisten = \"127.0.0.1:0\"{CREW}"));
    let (mut radio, mut phone) =
        (Bot::online(&server, "ann"), server.client("ann", &["--script", "call canteen; wait end"]));
    phone.prints("connected");
    let devices = || server.get("users/sip:ann@poc.example/devices");
    let sign_out = |device: &Value| {
        server
            .api(
                "DELETE",
                &format!("users/sip:ann@poc.example/devices/{}", device["id"].as_str().unwrap()),
                "",
            )
            .0
    };
    let both = devices();
    assert_eq!(
        json!([both[0]["kind"], both[1]["kind"], both[1]["registration"].is_object(), both[2]]),
        json!(["sip", "radio", true, null])
    );
    assert_eq!([sign_out(&both[0]), sign_out(&both[0])], [204, 404]);
    phone.succeeds();
    assert_eq!(devices(), json!([both[1]]));
    assert_eq!(sign_out(&both[1]), 204);
    radio.gets(json!({ "type": "closed", "code": "signed-out" }));
}

#[test]
fn an_import_takes_a_spreadsheets_export_and_is_all_or_nothing() {
    let server = Server::start(CREW);
    let sheet = "Staff\r\nDisplay Name;SIP address;Network box;Password;Desk no;attributes.team\r\n\"Müller;\u{a0}Jo\";jo;WAHR;pw;4;red\r\n;;;;;\r\nKim; kim@POC.example ;;;;\r\n";
    let (_, wrong) =
        server.api("POST", "users.csv", format!("{sheet}Bob;bob;;;;\r\nX;x;maybe;;;\r\nJo;jo;;;;\r\n"));
    let lines: Vec<_> = wrong["errors"].as_array().unwrap().iter().map(|error| &error["line"]).collect();
    assert_eq!(json!([wrong["plan"], lines]), json!([null, [6, 7, 8]]), "{wrong}");
    assert_eq!(server.api("POST", "users.csv?plan=0", format!("{sheet}X;x;maybe;;;")).0, 400);
    let stale = server.api("POST", "users.csv", sheet).1["plan"].take();
    server.api("PUT", "users/sip:kim@poc.example", r#"{"plain_phone": true}"#);
    assert_eq!(server.api("POST", &format!("users.csv?plan={}", stale.as_str().unwrap()), sheet).0, 409);
    assert_eq!(server.get("status")["users"], 5);

    let in_utf16: Vec<_> = format!("\u{feff}{sheet}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let done = import(&server, "users", in_utf16);
    assert_eq!(json!([done["added"], done["changed"], done["ignored_columns"]]), json!([1, 1, ["Desk no"]]));
    assert!(!done.to_string().contains("pw"));
    assert_eq!(
        import(&server, "groups", "group,members,record\nred,\"jo, kim\nzed\",yes")["unknown_members"],
        json!(["sip:zed@poc.example"])
    );
    let server = crash(server);
    let [jo, kim] = ["jo", "kim"].map(|name| server.get(&format!("users/sip:{name}@poc.example")));
    assert_eq!(
        json!([jo["name"], jo["network_box"], jo["attributes"], kim["plain_phone"]]),
        json!(["Müller; Jo", true, { "team": "red" }, true])
    );
    assert_eq!(server.get("groups/sip:red@poc.example")["record"], true);
    assert_eq!(import(&server, "users", sheet)["unchanged"], 2);
}

#[test]
fn an_export_holds_no_formula_and_comes_back_as_it_was() {
    let (first, second) = (Server::start(CREW), Server::start(""));
    let names = ["=cmd|' /C calc'!A0", "+1", "-2", "@SUM(A1)", "'=x", "'t Hart", "a\";=1+1", "\"q\"", "＝1"];
    for (number, name) in names.iter().enumerate() {
        let user = json!({ "name": name, "wps": 2, "qoe": "government-use", "accept_media": ["audio"], "reject_from": ["sip:*@x.example"], "attributes": { "=key": name } });
        assert_eq!(first.api("PUT", &format!("users/sip:u{number}@poc.example"), user.to_string()).0, 200);
    }
    let group = json!({ "kind": "prearranged", "members": ["sip:a@b"], "record": true, "invite_latecomers": false, "encryption": "required", "member_server": "sip:m@127.0.0.1" });
    first.api("PUT", "groups/sip:g@poc.example", group.to_string());
    for kind in ["users", "groups"] {
        let file = export(&first, kind);
        assert!(
            !["=", "+", "-", "@", "＝"].iter().any(|sign| file.contains(&format!(",\"{sign}"))),
            "{file}"
        );
        assert_eq!(import(&first, kind, &file)["changes"], json!([]));
        import(&second, kind, &file);
        assert_eq!(first.get(kind), second.get(kind));
        let header = file.lines().next().unwrap();
        assert!(
            first
                .get(kind)
                .as_array()
                .unwrap()
                .iter()
                .flat_map(|one| one.as_object().unwrap().keys())
                .all(|key| key == "attributes" || header.contains(&format!("\"{key}\"")))
        );
    }
}
