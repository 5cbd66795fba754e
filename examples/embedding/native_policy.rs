//! A policy in Rust, which stands in the chain like a plugin, and can use the program's own state.

mod caller;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use caller::{CHAT, call, config};
use talkburst::Server;
use talkburst::policy::wit::admission::{Question, Verdict};
use talkburst::policy::{Host, Policy};

struct Maintenance(Arc<AtomicBool>);

impl Policy for Maintenance {
    fn admission(&self, question: &Question, host: &mut Host) -> Option<Verdict> {
        (self.0.load(Relaxed) && !question.invitation.crisis).then(|| {
            host.explain("maintenance is under way");
            Verdict::RetryAfter(60)
        })
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let closed = Arc::new(AtomicBool::new(true));
    let server = Server::builder(config()).policy("maintenance", Maintenance(closed.clone())).start().await?;
    assert_eq!(call(&server, "ann", CHAT).await?, 503);
    closed.store(false, Relaxed);
    assert_eq!(call(&server, "ann", CHAT).await?, 200);
    server.shutdown().await;
    Ok(())
}
