use talkburst::config::User;
use talkburst::{Config, Error, Server};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let mut config = Config::new("poc.example");
    config.sip.listen = vec!["udp://127.0.0.1:0".into()];
    config.users.push(User::new("sip:ann@poc.example").with_password("secret"));
    let server = Server::start(config).await?;
    println!("serving on {}", server.sip_address());
    server.shutdown().await;
    Ok(())
}
