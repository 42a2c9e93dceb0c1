//! The console: its pages in a real browser, and its live feed.

mod examples;
mod feed;
mod guarded;
mod tour;

/// The XPath of the card or the panel whose title starts like this.
fn card(title: &str) -> String {
    format!("//section[header//h2[starts-with(., \"{title}\")]]")
}

fn rows(title: &str) -> String {
    format!("{}//tbody/tr", card(title))
}

fn button(text: &str) -> String {
    format!("//button[.='{text}']")
}

/// What is drawn at the start of each bar of a chart, or at its end.
fn bars(title: &str) -> [String; 2] {
    ["ytick", "point"].map(|class| format!("{}//*[@class='{class}']/*[name()='text']", card(title)))
}
