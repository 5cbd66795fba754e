//! One page's WebSocket, from its sign-in to its end.

use std::time::Duration;

use axum::extract::ws::{Message, WebSocket};
use serde::Deserialize;
use serde_json::{Value, json};
use talkburst_poc::Address;
use talkburst_poc::browser::Profile;
use talkburst_policy::wit::host::Location;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};

use super::App;
use super::hub::{Input, Page, PageInput, ToPage};
use super::sign_in::{Closing, SignedIn, Visitor, sign_in};
use crate::Error;
use crate::server::unix_time;
use crate::store::Table;

/// For the first message, for any sign of life, and for one write.
const PATIENCE: Duration = Duration::from_secs(10);
/// How often a quiet page is pinged, and edits to the directory are looked for.
const TICK: Duration = Duration::from_secs(1);
const QUIET: Duration = Duration::from_secs(3);
/// How long a radio stays in its calls for a page that has said goodbye, as on a reload, and for one that is lost.
const AFTER_CLOSING: Duration = Duration::from_secs(3);
const AFTER_LOSS: Duration = Duration::from_secs(15);
/// The close code of a page that gives up a connection to make another.
const COMING_BACK: u16 = 4000;
/// News that may wait for one page. One that falls further behind is cut off, and is told everything when it is back.
const BACKLOG: usize = 1024;
/// Each message costs one, and an offer more, since a DTLS handshake follows.
const CREDIT_PER_SECOND: f32 = 20.0;
const MAX_CREDIT: f32 = 200.0;
const OFFER_COST: f32 = 20.0;
/// Each is written to the store.
const POSITION_COST: f32 = 4.0;

/// The messages that are not for the radio's calls.
#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case", deny_unknown_fields)]
enum Own {
    Ping {},
    Offer { sdp: String },
    SignOut {},
    Position { latitude: f64, longitude: f64, accuracy: Option<f64> },
    ForgetPosition {},
}

enum Ending {
    Closed,
    Lost,
    By(Closing),
}

impl<Cause: Into<Closing>> From<Cause> for Ending {
    fn from(cause: Cause) -> Self {
        Self::By(cause.into())
    }
}

struct Connection<'a> {
    app: &'a App,
    socket: &'a mut WebSocket,
    signed_in: SignedIn,
    page: Page,
    credit: f32,
    heard_at: Instant,
}

async fn send(socket: &mut WebSocket, message: Message) -> Result<(), Ending> {
    timeout(PATIENCE, socket.send(message)).await.ok().and_then(Result::ok).ok_or(Ending::Lost)
}

async fn send_json(socket: &mut WebSocket, message: Value) -> Result<(), Ending> {
    send(socket, Message::text(message.to_string())).await
}

pub(super) async fn serve(app: &App, mut socket: WebSocket, visitor: Visitor) {
    let source = PageInput::Source(visitor.source, visitor.is_secure);
    let hello = match timeout(PATIENCE, socket.recv()).await {
        Ok(Some(Ok(Message::Text(hello)))) => sign_in(app, visitor, &hello).await,
        _ => Err(Closing::bad_message("the first message must be sign-in, within ten seconds")),
    };
    let ending = match hello {
        Err(closing) => Ending::By(closing),
        Ok(signed_in) => {
            let page = Page { radio: signed_in.radio, connection: rand::random() };
            let mut connection = Connection {
                app,
                socket: &mut socket,
                signed_in,
                page,
                credit: MAX_CREDIT,
                heard_at: Instant::now(),
            };
            let Err(ending) = connection.run(source).await;
            let patience = match ending {
                Ending::Lost if connection.signed_in.is_remembered => AFTER_LOSS,
                Ending::Closed if connection.signed_in.is_remembered => AFTER_CLOSING,
                _ => Duration::ZERO,
            };
            let _ = connection.tell_hub(PageInput::Detach(patience)).await;
            if !connection.signed_in.is_remembered {
                let _ = app.server.revoke(Table::Radios, connection.signed_in.key).await;
            }
            ending
        }
    };
    if let Ending::By(Closing(code, reason)) = ending {
        let _ = send_json(&mut socket, json!({ "type": "closed", "code": code, "reason": reason })).await;
    }
    // Closing with the page's messages unread would reset the connection, and lose what we have just sent.
    let _ = timeout(TICK, async {
        let _ = socket.send(Message::Close(None)).await;
        while let Some(Ok(_)) = socket.recv().await {}
    })
    .await;
}

impl Connection<'_> {
    async fn run(&mut self, source: PageInput) -> Result<std::convert::Infallible, Ending> {
        let server = &self.app.server;
        let (mut revocations, mut edits) =
            (server.sign_ins.revocations.subscribe(), server.directory_edits.subscribe());
        revocations.mark_changed();
        let (profile, (sender, mut news)) = (self.profile().await?, mpsc::channel(BACKLOG));
        let SignedIn { user, radio, new_token, .. } = &mut self.signed_in;
        let welcome = json!({ "type": "signed-in", "address": user.as_str(), "radio": radio.to_string(), "token": new_token.take() });
        send_json(self.socket, welcome).await?;
        self.tell_hub(PageInput::Attach(profile, sender)).await?;
        self.tell_hub(source).await?;
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                message = self.socket.recv() => self.on_message(message).await?,
                news = news.recv() => match news.ok_or(Ending::Lost)? {
                    ToPage::Text(text) => send(self.socket, Message::text(text)).await?,
                    ToPage::Replaced => return Err(Closing("replaced", "This radio is now open somewhere else.".into()).into()),
                },
                _ = revocations.changed() => {
                    if server.sign_ins.user_of(Table::Radios, &self.signed_in.key).is_none() {
                        return Err(Closing::signed_out().into());
                    }
                }
                _ = ticks.tick() => {
                    if edits.has_changed().is_ok_and(|has| has) {
                        edits.mark_unchanged();
                        let profile = self.profile().await?;
                        self.tell_hub(PageInput::Profile(profile)).await?;
                    }
                    match self.heard_at.elapsed() {
                        quiet if quiet > PATIENCE => return Err(Ending::Lost),
                        quiet if quiet > QUIET => send(self.socket, Message::Ping(Default::default())).await?,
                        _ => {}
                    }
                }
            }
        }
    }

    async fn profile(&mut self) -> Result<Profile, Closing> {
        let read = |core: &talkburst_poc::Core| {
            (core.directory().clone(), core.config().crisis_entity.as_ref().and_then(Address::of))
        };
        let (directory, entity) =
            self.app.server.signalling.with(move |signalling| read(&signalling.core)).await?;
        // Its user may be back in a moment, and then the page finds its token still good.
        let is_signed_in = self.app.server.sign_ins.user_of(Table::Radios, &self.signed_in.key).is_some();
        let absent = || {
            if is_signed_in {
                Closing("unavailable", "The server does not know this user now.".into())
            } else {
                Closing::signed_out()
            }
        };
        Profile::of(&directory, &self.signed_in.user, entity.as_ref()).ok_or_else(absent)
    }

    async fn set_position(&mut self, location: Location) -> Result<(), Ending> {
        self.spend(POSITION_COST)?;
        let (user, radio) = (self.signed_in.user.clone(), self.page.radio.0);
        if self
            .app
            .server
            .signalling
            .with(move |signalling| signalling.core.set_position(&user, radio, location))
            .await?
        {
            return Ok(());
        }
        send_json(self.socket, json!({ "type": "error", "reason": "That position is not on the Earth" }))
            .await
    }

    async fn tell_hub(&mut self, input: PageInput) -> Result<(), Ending> {
        self.app.hub.send(Input::Page(self.page, input)).await.map_err(|_| Error::Stopped.into())
    }

    fn spend(&mut self, cost: f32) -> Result<(), Closing> {
        let waited = std::mem::replace(&mut self.heard_at, Instant::now()).elapsed();
        self.credit = (self.credit + waited.as_secs_f32() * CREDIT_PER_SECOND).min(MAX_CREDIT) - cost;
        if self.credit < 0.0 {
            Err(Closing("too-fast", "There were too many messages.".into()))
        } else {
            Ok(())
        }
    }

    async fn on_message(&mut self, message: Option<Result<Message, axum::Error>>) -> Result<(), Ending> {
        self.spend(1.0)?;
        let text = match message.ok_or(Ending::Lost)? {
            Ok(Message::Text(text)) => text,
            Ok(Message::Ping(_) | Message::Pong(_)) => return Ok(()),
            Ok(Message::Close(Some(frame))) if frame.code == COMING_BACK => return Err(Ending::Lost),
            Ok(Message::Close(_)) => return Err(Ending::Closed),
            Ok(Message::Binary(_)) => return Err(Closing::bad_message("messages must be JSON text").into()),
            Err(error) if error.to_string().contains("too long") => {
                return Err(Closing::bad_message(error).into());
            }
            Err(_) => return Err(Ending::Lost),
        };
        let read = |message: Value| match message["type"].as_str() {
            Some("ping" | "offer" | "sign-out" | "position" | "forget-position") => {
                serde_json::from_value(message).map(Ok)
            }
            _ => serde_json::from_value(message).map(Err),
        };
        match serde_json::from_str(&text).and_then(read) {
            Ok(Ok(Own::Ping {})) => send_json(self.socket, json!({ "type": "pong" })).await,
            Ok(Ok(Own::Offer { sdp })) => {
                self.spend(OFFER_COST)?;
                self.tell_hub(PageInput::Offer(sdp)).await
            }
            Ok(Ok(Own::SignOut {})) => {
                self.app.server.revoke(Table::Radios, self.signed_in.key.clone()).await?;
                Err(Closing::signed_out().into())
            }
            Ok(Ok(Own::Position { latitude, longitude, accuracy })) => {
                self.set_position(Location {
                    latitude,
                    longitude,
                    accuracy,
                    time: unix_time().as_secs(),
                    routing_allowed: true,
                })
                .await
            }
            Ok(Ok(Own::ForgetPosition {})) => {
                Ok(self.app.server.withdraw_position(self.signed_in.user.clone(), self.page.radio).await?)
            }
            Ok(Err(order)) => self.tell_hub(PageInput::Order(order)).await,
            Err(error) => {
                send_json(
                    self.socket,
                    json!({ "type": "error", "reason": format!("{:.400}", error.to_string()) }),
                )
                .await
            }
        }
    }
}
