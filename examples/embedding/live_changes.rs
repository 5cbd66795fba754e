//! Changes users, groups and plugins while the server runs, and prints its events.

mod caller;

use caller::{CHAT, call, config};
use talkburst::Server;
use talkburst::config::{Group, GroupKind, User};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let server = Server::start(config()).await?;
    let mut events = server.events();
    // Any built plugin will do. The stock policy is one that is always at hand.
    server.load_plugin("mine", talkburst::policy::STOCK_WASM).await?;

    server.put_user(User::new("sip:bob@poc.example")).await?;
    assert_eq!(call(&server, "bob", CHAT).await?, 403);
    server.put_group(Group::new(CHAT, GroupKind::Chat, ["sip:bob@poc.example"])).await?;
    assert_eq!(call(&server, "bob", CHAT).await?, 200);

    server.remove_plugin("mine")?;
    server.shutdown().await;
    while let Some(event) = events.next().await {
        match event {
            talkburst::Event::Decision(decision) => println!("{decision}"),
            other => println!("{other:?}"),
        }
    }
    Ok(())
}
