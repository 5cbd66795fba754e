//! `redis+sentinel://[USER][:PASSWORD]@HOST[:PORT],HOST[:PORT]/PRIMARY[/DATABASE]`, or `rediss+sentinel://` for TLS.

const USUAL_PORT: u16 = 26379;

#[derive(Debug, PartialEq)]
pub(crate) struct SentinelUrl {
    /// That of a URL for one server.
    pub scheme: &'static str,
    /// With their `@`, or empty.
    pub credentials: String,
    /// Each with its port.
    pub sentinels: Vec<String>,
    /// The name under which they watch the primary.
    pub primary: String,
    pub database: u16,
}

impl SentinelUrl {
    /// `None` for any other kind of store. No error repeats any of the URL, which may hold a password.
    pub fn parse(url: &str) -> Result<Option<Self>, String> {
        let (scheme, rest) = match url.split_once("://") {
            Some(("redis+sentinel", rest)) => ("redis", rest),
            Some(("rediss+sentinel", rest)) => ("rediss", rest),
            _ => return Ok(None),
        };
        let wrong =
            |what| format!("{what}, as in {scheme}+sentinel://:password@host1:26379,host2:26379/mymaster");
        let (credentials, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
        let (hosts, primary, database) = match rest.trim_end_matches('/').split('/').collect::<Vec<_>>()[..] {
            _ if rest.contains(['?', '#']) => return Err(wrong("store takes no options")),
            [hosts, primary] => (hosts, primary, 0),
            [hosts, primary, database] => (
                hosts,
                primary,
                database
                    .parse()
                    .map_err(|_| wrong("store's database must be a number, after the primary's name"))?,
            ),
            _ => return Err(wrong("store needs the name of the primary after its sentinels")),
        };
        let with_port = |host: &str| {
            let (name, port) = host
                .rsplit_once(':')
                .filter(|_| !host.ends_with(']'))
                .map_or((host, Ok(USUAL_PORT)), |(name, port)| (name, port.parse()));
            let is_host = !name.is_empty()
                && !name.contains(char::is_whitespace)
                && (name.starts_with('[') || !name.contains(':'));
            port.ok()
                .filter(|_| is_host)
                .map(|port| format!("{name}:{port}"))
                .ok_or_else(|| wrong("store needs each sentinel's host and port, with commas between"))
        };
        let sentinels = hosts.split(',').map(str::trim).map(with_port).collect::<Result<_, _>>()?;
        Ok(Some(Self {
            scheme,
            credentials: credentials.into(),
            sentinels,
            primary: primary.into(),
            database,
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_and_the_database_may_be_left_out_and_no_error_shows_the_password() {
        let url = SentinelUrl::parse("rediss+sentinel://u:p%40@a, [::1],[::2]:7/main/3").unwrap().unwrap();
        assert_eq!(
            (url.scheme, &*url.credentials, &*url.primary, url.database),
            ("rediss", "u:p%40@", "main", 3)
        );
        assert_eq!(url.sentinels, ["a:26379", "[::1]:26379", "[::2]:7"]);
        for rest in
            ["a:1", "a:1/", "a:x/main", "a:1,/main", "a:1 b:2/main", "a/main/x", "a/main?db=1", "::1/main"]
        {
            assert!(
                !SentinelUrl::parse(&format!("redis+sentinel://:s3cret@{rest}"))
                    .unwrap_err()
                    .contains("s3cret")
            );
        }
    }
}
