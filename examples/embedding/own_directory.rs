//! Users and groups that the program keeps. A second server in the same process knows nothing of them.

mod caller;

use caller::{call, config};
use talkburst::config::{Group, GroupKind, User};
use talkburst::{Directory, Server};

const OFFICE: &str = "sip:office@poc.example";

struct Staff(Vec<&'static str>);

impl Directory for Staff {
    fn user(&self, address: &str) -> Option<User> {
        self.0.contains(&address).then(|| User::new(address))
    }

    fn group(&self, address: &str) -> Option<Group> {
        (address == OFFICE).then(|| Group::new(address, GroupKind::Chat, self.0.clone()))
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let with_staff = Server::builder(config()).directory(Staff(vec!["sip:eve@poc.example"])).start().await?;
    let without = Server::start(config()).await?;
    with_staff.reload(config()).await?;
    assert_eq!(call(&with_staff, "eve", OFFICE).await?, 200);
    assert_eq!(call(&without, "eve", OFFICE).await?, 404);
    tokio::join!(with_staff.shutdown(), without.shutdown());
    Ok(())
}
