-- Schema version 1, as release 0.1.0 wrote it, but that nothing expires before 2100.
PRAGMA application_id = 1952609140;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE contacts (address TEXT PRIMARY KEY, json TEXT NOT NULL);
INSERT INTO "contacts" VALUES('sip:u0@poc.example','[{"call_id":"1-25762@127.0.0.1","contact":"<sip:u0@127.0.0.1:15020;transport=UDP>;+g.poc.talkburst","expires":4102444800000,"listener":"udp://127.0.0.1:15060","path":[],"redial_port":15020,"remote":"127.0.0.1:15020","sequence":1}]');
CREATE TABLE groups (address TEXT PRIMARY KEY, json TEXT NOT NULL);
INSERT INTO "groups" VALUES('sip:fire@poc.example','{"address":"sip:fire@poc.example","allow_anonymity":false,"allow_conditions_change":false,"allow_conference_state":true,"allow_invite":false,"attributes":{},"crisis_entity":null,"dispatchers":[],"ends_with_initiator":false,"kind":"prearranged","max_participants":9,"members":["sip:u0@poc.example"],"name":null,"qoe":null}');
CREATE TABLE settings (address TEXT PRIMARY KEY, json TEXT NOT NULL);
INSERT INTO "settings" VALUES('sip:u0@poc.example','[{"automatic_answer":true,"barred":false,"box_willingness":"conditional","entity_tag":"c80ce51a8c311f85","expires":4102444800000,"release":null,"simultaneous_sessions":false,"takes_included_media":false}]');
CREATE TABLE users (address TEXT PRIMARY KEY, json TEXT NOT NULL);
INSERT INTO "users" VALUES('sip:u0@poc.example','{"accept_from":["*"],"accept_media":null,"address":"sip:u0@poc.example","attributes":{"station":"north"},"ha1":["d16e8ff6bdca9226ade96d27139f2178","6c1e78cdb1ef7f2abe5c0da100dc3d90da97758af01183d368265b00fa9cc638"],"max_sessions":4,"may_override_answer_mode":false,"name":"Zoë","network_box":false,"network_box_rule":"allowed","override_from":[],"plain_phone":false,"qoe":"government-use","reject_anonymous":false,"reject_from":[],"ue_box_rule":"allowed","voice_activated":false,"wps":1}');
COMMIT;
