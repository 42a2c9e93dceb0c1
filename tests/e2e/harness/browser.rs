//! Headless Chromium, through the WebDriver protocol. Elements are named by XPath, which can find them by their text.

use std::path::Path;
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{PATIENCE, contains, eventually, free_port, post, same};

const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";
const FIND: &str =
    "const found = document.evaluate(arguments[0], document, null, XPathResult.ORDERED_NODE_SNAPSHOT_TYPE);
                    const all = Array.from({length: found.snapshotLength}, (_, index) => found.snapshotItem(index));";

pub struct Browser {
    driver: Child,
    session: String,
    site: String,
    /// For the profile and the downloads.
    folder: TempDir,
}

impl Browser {
    pub const ENTER: &str = "\u{e007}";
    pub const TAB: &str = "\u{e004}";

    pub fn new(site: &str) -> Self {
        let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
        let mut driver = Command::new("chromedriver");
        let driver = driver.arg(format!("--port={port}")).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let driver = driver.expect("chromedriver is not installed; run the tests with scripts/test");
        let mut browser =
            Self { driver, session: format!("http://127.0.0.1:{port}/session"), site: site.to_owned(), folder };

        let profile = format!("--user-data-dir={}/profile", browser.folder.path().display());
        let mut arguments =
            vec!["--headless", "--disable-gpu", "--disable-dev-shm-usage", "--window-size=1400,1400", &profile];
        arguments.extend([
            "--no-first-run",
            "--no-proxy-server",
            "--disable-background-networking",
            "--disable-component-update",
        ]);
        // As root, Chromium starts in no other way.
        arguments.extend(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        let wishes = json!({"capabilities": {"alwaysMatch": {
            "goog:chromeOptions": {"args": arguments, "prefs": {"download.default_directory": browser.folder.path()}},
            "goog:loggingPrefs": {"browser": "SEVERE"},
            "timeouts": {"script": PATIENCE.as_millis() as u64},
        }}});
        let started = eventually(|| browser.send("", &wishes));
        browser.session += &format!("/{}", started["sessionId"].as_str().unwrap());
        browser
    }

    fn send(&self, command: &str, body: &Value) -> Result<Value, String> {
        let answer = post(&format!("{}{command}", self.session), &[], body.to_string()).map_err(|it| it.to_string())?;
        let value = answer.json()["value"].take();
        if answer.status == 200 { Ok(value) } else { Err(value["message"].to_string()) }
    }

    pub fn open(&self, path: &str) {
        self.send("/url", &json!({"url": format!("{}{path}", self.site)})).unwrap();
    }

    pub fn reload(&self) {
        self.send("/refresh", &json!({})).unwrap();
    }

    pub fn resize(&self, width: u32) {
        let params = json!({"width": width, "height": 1400, "deviceScaleFactor": 1, "mobile": false});
        self.send("/goog/cdp/execute", &json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": params}))
            .unwrap();
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> Value {
        self.send("/execute/sync", &json!({"script": script, "args": []})).unwrap()
    }

    /// With the cells of a row, or the lines of anything else, joined by ` | `.
    pub fn texts(&self, xpath: &str) -> Vec<String> {
        let script = format!(
            "{FIND} return all.map(it => (it.innerText ?? it.textContent).trim().replace(/[\\t\\n]+/g, ' | '))"
        );
        serde_json::from_value(self.send("/execute/sync", &json!({"script": script, "args": [xpath]})).unwrap())
            .unwrap()
    }

    #[track_caller]
    pub fn await_texts(&self, xpath: &str, expected: &[&str]) {
        eventually(|| same(&self.texts(xpath), expected));
    }

    #[track_caller]
    pub fn await_text(&self, xpath: &str, wanted: &str) {
        eventually(|| contains(&self.texts(xpath).join("\n"), wanted));
    }

    pub fn is_at(&self, expected: &str) -> Result<(), String> {
        same(&[self.run("return location.pathname + location.search").as_str().unwrap()], &[expected])
    }

    #[track_caller]
    pub fn await_address(&self, expected: &str) {
        eventually(|| self.is_at(expected));
    }

    /// Pages refresh by themselves, so the element is looked for again until the command has worked.
    #[track_caller]
    fn with_element(&self, xpath: &str, command: impl Fn(&Value, &str) -> Result<Value, String>) {
        eventually(|| {
            let element = self.send("/element", &json!({"using": "xpath", "value": xpath}))?;
            command(&element, &format!("/element/{}", element[ELEMENT].as_str().unwrap()))
        });
    }

    #[track_caller]
    pub fn click(&self, xpath: &str) {
        self.with_element(xpath, |_, route| self.send(&format!("{route}/click"), &json!({})));
    }

    /// Clicks whatever is on top of the element, as a chart's own layer for the mouse is.
    #[track_caller]
    pub fn click_over(&self, xpath: &str) {
        self.with_element(xpath, |element, _| {
            let steps = json!([
                {"type": "pointerMove", "origin": element, "x": 0, "y": 0},
                {"type": "pause", "duration": 200},
                {"type": "pointerDown", "button": 0},
                {"type": "pointerUp", "button": 0},
            ]);
            self.send("/actions", &json!({"actions": [{"type": "pointer", "id": "mouse", "actions": steps}]}))
        });
    }

    /// In place of what the field has.
    #[track_caller]
    pub fn enter(&self, xpath: &str, text: &str) {
        self.with_element(xpath, |element, route| {
            self.send("/execute/sync", &json!({"script": "arguments[0].value = ''", "args": [element]}))?;
            self.send(&format!("{route}/value"), &json!({"text": text}))
        });
    }

    #[track_caller]
    pub fn choose_file(&self, file: &Path) {
        self.enter("//input[@type='file']", file.to_str().unwrap());
    }

    /// To whatever has the focus. Returns the text of what has it then.
    pub fn press(&self, key: &str) -> String {
        let steps = json!([{"type": "keyDown", "value": key}, {"type": "keyUp", "value": key}]);
        self.send("/actions", &json!({"actions": [{"type": "key", "id": "keyboard", "actions": steps}]})).unwrap();
        self.run("return document.activeElement.textContent").as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn download(&self, button: &str, name: &str) -> String {
        self.click(&format!("{button}[not(@disabled)]"));
        let file = self.folder.path().join(name);
        let read = || std::fs::read_to_string(&file).ok()?.strip_prefix('\u{feff}').map(str::to_owned);
        let text = eventually(|| read().ok_or(name));
        std::fs::remove_file(file).unwrap();
        text
    }

    /// That no script has failed, and nothing has gone against the security policy. Answers like 401 are no faults.
    #[track_caller]
    pub fn assert_no_errors(&self) {
        let log = self.send("/se/log", &json!({"type": "browser"})).unwrap();
        let errors = Vec::from_iter(log.as_array().unwrap().iter().filter(|entry| entry["source"] != "network"));
        assert!(errors.is_empty(), "{errors:#?}");
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let page = self.send("/execute/sync", &json!({"script": "return document.body.innerText", "args": []}));
            eprintln!("--- the page\n{page:?}\n{:?}", self.send("/se/log", &json!({"type": "browser"})));
        }
        let _ = reqwest::blocking::Client::builder().no_proxy().build().map(|it| it.delete(&self.session).send());
        let _ = (self.driver.kill(), self.driver.wait());
    }
}
