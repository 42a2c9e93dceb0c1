//! The dashboards of the examples, on their samples.

use super::{bars, card, rows};
use crate::harness::{Browser, Deployment, Process, eventually, example, repository, same};

/// Each with some of its filters. The COVID example's has a test of its own.
const DASHBOARDS: [(&str, &str); 7] = [
    ("live-movies/top_tens", "movie=Copper+Rain"),
    ("boxoffice/overview", "year=2021&least_roi=10.5&actor=Lead+One"),
    ("boxoffice/people", "year=2021"),
    ("imdb/titles", "type=movie&genre=Drama"),
    ("netflix/titles", "type=Movie"),
    ("movielens/ratings", "genre=Drama"),
    ("movielens/recommendations", "method=by_item&user=2&n=5"),
];
const OTHERS: [&str; 4] = ["live-movies", "boxoffice", "imdb", "netflix"];

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn every_panel_fills_on_a_wide_and_a_narrow_screen_and_a_user_gets_recommendations() {
    let deployment = Deployment::new(&example("movielens/pipeline.yaml"));
    // There is no mail server here.
    let mail = regex::Regex::new(r"\nnotify:\n( .*\n)+").unwrap();
    for name in OTHERS {
        let text = mail.replace(&example(&format!("{name}/pipeline.yaml")), "\n").into_owned();
        std::fs::write(deployment.folder().join(format!("{name}.yaml")), text).unwrap();
    }
    let files = OTHERS.map(|name| format!("{name}.yaml"));
    let up = deployment.start("up", &files.each_ref().map(String::as_str));
    OTHERS.iter().chain(&["movielens"]).for_each(|name| load_samples(&up, name));

    let browser = Browser::new(&up.http);
    for (dashboard, filters) in DASHBOARDS {
        for (width, query) in [(1400, ""), (380, filters)] {
            browser.resize(width);
            browser.open(&format!("/console/dashboards/{dashboard}?{query}"));
            let unfilled =
                "//section[not(.//dd | .//td | .//*[@class='point'])] | //main[not(.//section)] | //*[@role='alert']";
            let left_out = if query.is_empty() { "" } else { "[not(.//h2='Divisive movies' and .//strong='No rows')]" };
            browser.await_texts(&format!("({unfilled}){left_out}"), &[]);
            assert_fits(&browser);
        }
    }
    for page in ["/", "/console/loads", "/console/catalog", "/console/catalog/movielens/movie_stats", "/console/sql"] {
        browser.open(page);
        browser.await_texts("//*[contains(@class, 'loading')] | //*[@role='alert'] | //main[not(.//h1)]", &[]);
        assert_fits(&browser);
    }
    browser.resize(1400);
    get_recommendations(&browser, &up);
    browser.open("/console/dashboards/live-movies/top_tens");
    eventually(|| Some(browser.texts(&bars("Best rated")[0]).len()).filter(|bars| *bars == 10).ok_or("not ten"));
    browser.assert_no_errors();
}

/// The films come after what they look up.
fn load_samples(up: &Process, name: &str) {
    let files = std::fs::read_dir(repository().join("examples").join(name)).unwrap().map(|entry| entry.unwrap().path());
    let mut files = Vec::from_iter(files.filter(|file| file.extension().is_some_and(|it| it != "md" && it != "yaml")));
    files.sort();
    for file in files {
        let stream = file.file_stem().unwrap().to_str().unwrap();
        up.post(&format!("/v1/ingest/{name}/{stream}"), std::fs::read(&file).unwrap()).receipt();
    }
}

#[track_caller]
fn assert_fits(browser: &Browser) {
    assert_eq!(browser.run("return document.documentElement.scrollWidth - document.documentElement.clientWidth"), 0);
}

fn get_recommendations(browser: &Browser, up: &Process) {
    browser.open("/console/dashboards/movielens/ratings");
    let most_active = format!("{}[1]/td[1]/a", rows("Most active users"));
    let user = eventually(|| browser.texts(&most_active).pop().ok_or("no users"));
    browser.click(&most_active);
    browser.click("//select[@name='method']/option[.='by_user']");
    browser.click("//select[@name='n']/option[.='5']");
    browser.await_address(&format!("/console/dashboards/movielens/recommendations?method=by_user&user={user}&n=5"));
    eventually(|| {
        let answer = up.get(&format!("/v1/learn/movielens/by_user/recommend?user={user}&n=5")).json();
        let titles = Vec::from_iter(
            answer["items"].as_array().unwrap().iter().map(|it| it["title"].as_str().unwrap_or_default()),
        );
        same(&[titles.len().to_string()], &["5"])?;
        same(&browser.texts(&format!("{}/td[1]", rows("Recommended"))), &titles)
    });
    browser.enter("//input[@name='user']", &format!("99999{}", Browser::ENTER));
    browser.await_text(&card("Recommended"), "User 99999 is not known");
}
