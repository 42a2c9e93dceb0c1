# shellcheck shell=bash
# Sourced by the other scripts: installs what is missing, and builds.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/tidemark
target=${CARGO_TARGET_DIR:-$root/target}
[[ $target == /* ]] || target=$PWD/$target
export CARGO_TARGET_DIR=$target
# rustup and Homebrew keep these off the PATH of a shell that was open when they were installed.
PATH=$PATH:$HOME/.cargo/bin:/opt/homebrew/opt/openjdk/bin:/usr/local/opt/openjdk/bin

say() { printf '%s\n' "$*" >&2; }
has() { command -v "$1" >/dev/null; }

has_java() {
    local version
    version=$(java -version 2>&1 | sed -n 's/.*version "\([0-9]*\).*/\1/p')
    ((${version:-0} >= 17))
}

has_postgres() {
    local server
    for server in /usr/lib/postgresql/*/bin/postgres /usr/pgsql-*/bin/postgres \
        {/opt/homebrew,/usr/local}/opt/postgresql*/bin/postgres "$(command -v postgres)"; do
        [[ -x $server && $("$server" --version) =~ \)\ ([0-9]+) ]] && ((BASH_REMATCH[1] >= 15)) && return 0
    done
    return 1
}

# For each need: how to tell that it is met, its Debian packages and its Homebrew formula.
describe() {
    case $1 in
    compiler) has cc && has c++ && has make && echo '#include <zlib.h>' | cc -E - >/dev/null 2>&1 ||
        echo "build-essential zlib1g-dev|make" ;;
    openssl) pkg-config --exists openssl 2>/dev/null || echo "libssl-dev pkg-config|openssl@3 pkgconf" ;;
    curl) has curl || echo "curl|curl" ;;
    java) has_java || echo "default-jre-headless|openjdk" ;;
    javac) has javac || echo "default-jdk-headless|openjdk" ;;
    browser) has chromedriver || echo "chromium chromium-driver fonts-dejavu-core|google-chrome chromedriver" ;;
    node) has npm || echo "nodejs npm|node" ;;
    wrk) has wrk || echo "wrk|wrk" ;;
    maven) [[ -n ${KAFKA_HOME:-} ]] || has mvn || echo "maven|maven" ;;
    postgres) has_postgres || echo "postgresql|postgresql@17" ;;
    pgbouncer) has pgbouncer || echo "pgbouncer|pgbouncer" ;;
    psql) has psql || echo "postgresql-client|libpq" ;;
    python) python3 -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
        echo "python3 python3-venv|python" ;;
    esac
}

# Installs whichever of the given needs are not met. Fails, naming them, if it cannot.
install_missing() {
    local need packages debian=() homebrew=() sudo=()
    for need in "$@"; do
        packages=$(describe "$need")
        [[ -n $packages ]] || continue
        # shellcheck disable=SC2206 # A need may have several packages.
        debian+=(${packages%|*})
        # shellcheck disable=SC2206
        homebrew+=(${packages#*|})
    done
    ((${#debian[@]})) || return 0
    ((EUID == 0)) || sudo=(sudo)
    if has apt-get; then
        say "Installing ${debian[*]}."
        "${sudo[@]}" apt-get update -qq >&2 &&
            "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${debian[@]}" >&2
    elif has brew; then
        say "Installing ${homebrew[*]}."
        brew install "${homebrew[@]}" >&2
        PATH=$PATH:$(brew --prefix)/opt/libpq/bin
    fi
    for need in "$@"; do
        [[ -z $(describe "$need") ]] && continue
        say "Please install $need and try again (Java 17, PostgreSQL 15 and Python 3.11, or later)."
        say "On Debian the missing packages are: ${debian[*]}"
        return 1
    done
}

install_rust() {
    local wanted version
    wanted=$(sed -n 's/^rust-version = "1\.\([0-9]*\)"/\1/p' "$root/Cargo.toml")
    version=$(rustc --version 2>/dev/null | sed -n 's/^rustc 1\.\([0-9]*\).*/\1/p') || true
    ((${version:-0} < wanted)) || return 0
    say "Installing Rust 1.$wanted with rustup."
    if ! has rustup; then
        curl --proto '=https' -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path --default-toolchain none
    fi
    PATH=$HOME/.cargo/bin:$PATH
    rustup toolchain install "1.$wanted" --profile minimal --component clippy,rustfmt
    export RUSTUP_TOOLCHAIN=1.$wanted
}

# Arguments go to cargo.
# shellcheck disable=SC2120
build() {
    install_missing compiler openssl curl
    install_rust
    [[ -x $target/debug/tidemark || $# -gt 0 ]] || say "The first build takes 4 to 9 minutes on two cores. Later ones take seconds."
    # Always the whole workspace: any other choice of crates changes features, and rebuilds DataFusion.
    cargo build --manifest-path "$root/Cargo.toml" --workspace --locked "$@"
}

# The build that is measured and packaged.
build_release() {
    [[ -x $target/release/tidemark ]] || say "The first release build takes 18 minutes or more on two cores."
    build --release --features tidemark/hdfs
}

# Installs a requirements file into an environment in the user's cache, and puts that first on the PATH.
python_environment() {
    local environment=$cache/python
    install_missing python
    [[ -x $environment/bin/pip ]] || python3 -m venv "$environment"
    "$environment/bin/pip" install --quiet --disable-pip-version-check --requirement "$1"
    PATH=$environment/bin:$PATH
}

# Puts Prometheus, promtool and amtool on the PATH. Debian's packages are only unpacked: installed, they would start
# servers that listen on every address.
monitoring_tools() {
    local folder=$cache/monitoring sudo=()
    PATH=$PATH:$folder/usr/bin
    has prometheus && has promtool && has amtool && return 0
    if has apt-get; then
        ((EUID == 0)) || sudo=(sudo)
        mkdir -p "$folder"
        "${sudo[@]}" apt-get update -qq >&2
        (cd "$folder" && apt-get download -qq prometheus prometheus-alertmanager 2>/dev/null &&
            for package in *.deb; do dpkg-deb --extract "$package" . && rm "$package"; done) || true
        # Later Debians have a package for promtool alone.
        has promtool || (cd "$folder" && apt-get download -qq promtool && dpkg-deb --extract promtool*.deb .)
    fi
    has prometheus && has promtool && has amtool && return 0
    say "Please put prometheus, promtool and amtool on the PATH and try again."
    return 1
}

# Everything that the end-to-end tests need, and a scratch folder that goes when the script ends.
prepare_tests() {
    # Where Debian puts PgBouncer.
    PATH=$PATH:/usr/sbin
    install_missing java javac maven postgres pgbouncer psql browser
    monitoring_tools
    python_environment "$root/tests/readers/requirements.txt"
    scratch=$(mktemp -d)
    trap remove_scratch EXIT
    export TMPDIR=$scratch
}

# Runs the tests of a debug build, each shown with its time. Arguments go to the test binaries.
run_tests() {
    # The tests' brokers live too briefly for Java's optimising compiler to earn its time back, and the threads of the
    # readers' linear algebra would only spin.
    local -x JDK_JAVA_OPTIONS=-XX:TieredStopAtLevel=1 OPENBLAS_NUM_THREADS=1
    # Tests wait for their servers much of the time.
    local -x RUST_TEST_THREADS=${RUST_TEST_THREADS:-$(($(getconf _NPROCESSORS_ONLN) + 1))}
    # Times are an unstable option of the test binaries, which this runner allows without changing the build.
    cargo test --manifest-path "$root/Cargo.toml" --workspace --locked --no-fail-fast \
        --config 'target."cfg(all())".runner = ["env", "RUSTC_BOOTSTRAP=1"]' -- -Zunstable-options --report-time "$@"
}

# Prints the folder of the published files that may not be copied into the repository. Fails if there is none.
published_data() {
    local folder=${TIDEMARK_REAL_DATA:-$root/../shared}
    if [[ -z ${TIDEMARK_REAL_DATA:-} && ! -d $folder/data ]]; then
        say "== LEFT OUT: the tests on published data, whose files are not in the repository."
        say "   docs/contributing.md lists the files; name their folder with TIDEMARK_REAL_DATA."
        return 1
    fi
    echo "$folder"
}

# The tests' servers stop a moment after the tests, and write until they have.
remove_scratch() {
    local waited=0
    while pgrep -f "$scratch/.*/kafka/node-" >/dev/null && ((waited++ < 150)); do sleep 0.2; done
    rm -rf "$scratch"
}
