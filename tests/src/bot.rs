//! A program on the radio's WebSocket.

use std::net::TcpStream;

use serde_json::{Value, json};
use tungstenite::client::IntoClientRequest;
use tungstenite::{Message, WebSocket};

use crate::{PATIENCE, Server};

pub struct Bot {
    pub socket: WebSocket<TcpStream>,
    /// What has come, and has not been asked for yet.
    unread: Vec<Value>,
}

/// Whether `value` has all that `pattern` has.
fn matches(value: &Value, pattern: &Value) -> bool {
    match pattern {
        Value::Object(fields) => fields.iter().all(|(name, wanted)| matches(&value[name], wanted)),
        Value::Array(items) => value.as_array().is_some_and(|own| {
            own.len() == items.len() && items.iter().all(|wanted| own.iter().any(|one| matches(one, wanted)))
        }),
        _ => value == pattern,
    }
}

impl Bot {
    /// `Err` has the status of a refusal, or 0 if the connection was just closed.
    pub fn try_connect(server: &Server, headers: &[(&'static str, &str)]) -> Result<Self, u16> {
        let stream = TcpStream::connect(server.radio_address()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut request =
            format!("ws://{}/api/v1/radio", server.radio_address()).into_client_request().unwrap();
        headers
            .iter()
            .for_each(|(name, value)| drop(request.headers_mut().insert(*name, value.parse().unwrap())));
        match tungstenite::client(request, stream) {
            Ok((socket, _)) => Ok(Self { socket, unread: Vec::new() }),
            Err(tungstenite::HandshakeError::Failure(tungstenite::Error::Http(refusal))) => {
                Err(refusal.status().as_u16())
            }
            Err(_) => Err(0),
        }
    }

    /// Sends a sign-in with these fields.
    pub fn connect(server: &Server, mut proof: Value) -> Self {
        let mut bot = Self::try_connect(server, &[]).unwrap();
        proof["type"] = "sign-in".into();
        bot.send(proof);
        bot
    }

    /// Signs in by invitation, and waits until it can be called. Returns its token too.
    #[track_caller]
    pub fn with_token(server: &Server, name: &str) -> (Self, Value) {
        let link = server.invite(name);
        let mut bot = Self::connect(server, json!({ "invitation": link.split_once('=').unwrap().1 }));
        let token = bot.gets(json!({ "type": "signed-in" }))["token"].take();
        bot.settle(json!({ "automatic_answer": true }));
        (bot, token)
    }

    #[track_caller]
    pub fn online(server: &Server, name: &str) -> Self {
        Self::with_token(server, name).0
    }

    #[track_caller]
    pub fn settle(&mut self, mut settings: Value) {
        settings["type"] = "settings".into();
        self.send(settings);
        self.gets(json!({ "type": "presence", "online": true }));
    }

    pub fn send(&mut self, message: Value) {
        self.socket.send(Message::text(message.to_string())).unwrap();
    }

    /// An order that needs nothing but its call.
    pub fn order(&mut self, kind: &str, call: &Value) {
        self.send(json!({ "type": kind, "call": call }));
    }

    /// Takes the first message that has all that `pattern` has.
    #[track_caller]
    pub fn gets(&mut self, pattern: Value) -> Value {
        let end = std::time::Instant::now() + PATIENCE;
        loop {
            if let Some(position) = self.unread.iter().position(|message| matches(message, &pattern)) {
                return self.unread.remove(position);
            }
            match self.socket.read() {
                Ok(Message::Text(text)) => self.unread.push(serde_json::from_str(&text).unwrap()),
                Ok(_) if std::time::Instant::now() < end => {}
                other => panic!("no {pattern} but {other:?}, after {:#}", json!(self.unread)),
            }
        }
    }

    /// Forgets all that the server has sent so far, and returns it.
    pub fn catch_up(&mut self) -> Vec<Value> {
        self.send(json!({ "type": "ping" }));
        self.gets(json!({ "type": "pong" }));
        std::mem::take(&mut self.unread)
    }

    /// Returns the call, once it is up.
    #[track_caller]
    pub fn join(&mut self, group: &str) -> Value {
        self.send(json!({ "type": "call", "group": group }));
        let group = json!({ "address": format!("sip:{group}@poc.example") });
        self.gets(json!({ "type": "call", "state": "active", "group": group }))["call"].take()
    }

    /// Waits for a call that rings, and answers it. Returns what it was told of it.
    #[track_caller]
    pub fn answers(&mut self) -> Value {
        let call = self.gets(json!({ "type": "call", "state": "ringing" }));
        self.order("answer", &call["call"]);
        call
    }
}
