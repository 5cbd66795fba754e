use std::fmt;

macro_rules! methods {
    ($($variant:ident => $name:literal,)*) => {
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum Method {
            $($variant,)*
            Unknown(String),
        }

        impl Method {
            pub fn as_str(&self) -> &str {
                match self {
                    $(Self::$variant => $name,)*
                    Self::Unknown(name) => name,
                }
            }
        }

        impl From<&str> for Method {
            fn from(name: &str) -> Self {
                match name {
                    $($name => Self::$variant,)*
                    other => Self::Unknown(other.to_owned()),
                }
            }
        }
    };
}

methods! {
    Ack => "ACK",
    Bye => "BYE",
    Cancel => "CANCEL",
    Info => "INFO",
    Invite => "INVITE",
    Message => "MESSAGE",
    Notify => "NOTIFY",
    Options => "OPTIONS",
    Prack => "PRACK",
    Publish => "PUBLISH",
    Refer => "REFER",
    Register => "REGISTER",
    Subscribe => "SUBSCRIBE",
    Update => "UPDATE",
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
