use std::process::Command;

const INSIDE: &str = "TALKBURST_TEST_NAMESPACE";

/// Runs the calling test again in network and mount namespaces of its own, after the shell commands `setup`.
/// Returns whether this is that second run; the first has nothing more to do.
#[track_caller]
pub fn is_in_own_network(setup: &str) -> bool {
    if std::env::var_os(INSIDE).is_some() {
        return true;
    }
    let mut again = Command::new("unshare");
    again.args(["--map-root-user", "--net", "--mount", "sh", "-ec", &format!("{setup}\nexec \"$@\""), "-"]);
    again.arg(std::env::current_exe().unwrap()).args([
        "--nocapture",
        "--exact",
        std::thread::current().name().unwrap(),
    ]);
    let output = again.env(INSIDE, "yes").output().unwrap();
    let printed =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned()).concat();
    print!("{printed}");
    assert!(printed.contains("ok. 1 passed"));
    false
}
