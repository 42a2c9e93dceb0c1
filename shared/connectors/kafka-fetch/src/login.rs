//! Logs in to a broker with SASL, by PLAIN or SCRAM (RFC 5802). SCRAM is written out here because the crates for it
//! normalise the password first and Kafka does not, so some passwords would fail.

use openssl::base64::{decode_block, encode_block};
use openssl::error::ErrorStack;
use openssl::hash::{MessageDigest, hash};
use openssl::pkey::PKey;
use openssl::sign::Signer;

use crate::connection::{Api, Connection};
use crate::error::RequestError;
use crate::wire::WireWriter;
use crate::{FetchError, Login};

const HANDSHAKE: Api = Api { key: 17, version: 1 };
const AUTHENTICATE: Api = Api { key: 36, version: 0 };
/// The numbers of hash iterations that a broker may ask for. Fewer would let an impostor guess the password cheaply
/// from our proof, and more would keep us computing for long.
const ITERATIONS: std::ops::RangeInclusive<usize> = 4096..=1_000_000;

pub(crate) fn log_in(connection: &mut Connection, login: &Login) -> Result<(), RequestError> {
    let Login { mechanism, user, password } = login;
    if connection.request(HANDSHAKE, WireWriter::default().text(mechanism))?.i16() != Some(0) {
        return Err(refusal(format!("the broker does not offer {mechanism}")));
    }
    let mut exchange = |message: &str| {
        let mut response = connection.request(AUTHENTICATE, WireWriter::default().bytes(message.as_bytes()))?;
        match (response.i16(), response.text(), response.bytes()) {
            (Some(0), _, Some(reply)) => Ok(String::from_utf8_lossy(reply).into_owned()),
            (_, why, _) => Err(refusal(String::from_utf8_lossy(why.unwrap_or_default()))),
        }
    };
    let digest = match mechanism.as_str() {
        "SCRAM-SHA-256" => MessageDigest::sha256(),
        "SCRAM-SHA-512" => MessageDigest::sha512(),
        "PLAIN" => return exchange(&format!("\0{user}\0{password}")).map(drop),
        _ => return Err(refusal(format!("{mechanism} is not supported"))),
    };
    let mut nonce = [0; 24];
    openssl::rand::rand_bytes(&mut nonce)?;
    scram(digest, login, &encode_block(&nonce), exchange)
}

/// `exchange` sends one message to the broker, and returns its reply.
fn scram(
    digest: MessageDigest,
    Login { user, password, .. }: &Login,
    client_nonce: &str,
    mut exchange: impl FnMut(&str) -> Result<String, RequestError>,
) -> Result<(), RequestError> {
    let client_first = format!("n={},r={client_nonce}", user.replace('=', "=3D").replace(',', "=2C"));
    let server_first = exchange(&format!("n,,{client_first}"))?;
    let nonce = attribute(&server_first, "r=").filter(|nonce| nonce.starts_with(client_nonce));
    let salt = attribute(&server_first, "s=").and_then(|salt| decode_block(salt).ok());
    let iterations = attribute(&server_first, "i=").and_then(|count| count.parse::<usize>().ok());
    let iterations = iterations.filter(|count| ITERATIONS.contains(count));
    let (Some(nonce), Some(salt), Some(iterations)) = (nonce, salt, iterations) else {
        return Err(refusal("the broker's challenge is not a sound one"));
    };
    let mut salted_password = vec![0; digest.size()];
    openssl::pkcs5::pbkdf2_hmac(password.as_bytes(), &salt, iterations, digest, &mut salted_password)?;

    // `biws` is the header `n,,` in Base64, which says that there is no channel binding.
    let client_final = format!("c=biws,r={nonce}");
    let auth_message = format!("{client_first},{server_first},{client_final}");
    let client_key = hmac(digest, &salted_password, "Client Key")?;
    let signature = hmac(digest, &hash(digest, &client_key)?, &auth_message)?;
    let proof: Vec<_> = client_key.iter().zip(signature).map(|(key, signature)| key ^ signature).collect();
    let server_final = exchange(&format!("{client_final},p={}", encode_block(&proof)))?;

    let server_key = hmac(digest, &salted_password, "Server Key")?;
    let expected = encode_block(&hmac(digest, &server_key, &auth_message)?);
    if attribute(&server_final, "v=") == Some(&expected) {
        Ok(())
    } else {
        Err(refusal("the broker has not shown that it knows the password"))
    }
}

fn attribute<'a>(message: &'a str, name: &str) -> Option<&'a str> {
    message.split(',').find_map(|attribute| attribute.strip_prefix(name))
}

fn hmac(digest: MessageDigest, key: &[u8], text: &str) -> Result<Vec<u8>, ErrorStack> {
    Signer::new(digest, &*PKey::hmac(key)?)?.sign_oneshot_to_vec(text.as_bytes())
}

fn refusal(why: impl Into<String>) -> RequestError {
    FetchError::Login(why.into()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    // The example of RFC 7677.
    const NONCE: &str = "rOprNGfwEbeRWgbNEkqO";
    const CHALLENGE: &str = "r=rOprNGfwEbeRWgbNEkqO%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0,s=W22ZaJ0SNY7soEsUEjb6gQ==,i=4096";
    const VERDICT: &str = "v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=";

    fn sent_to(answers: [&str; 2]) -> Result<Vec<String>, RequestError> {
        let login = Login { mechanism: String::new(), user: "user".into(), password: "pencil".into() };
        let mut sent = Vec::new();
        let exchange = |message: &str| {
            sent.push(message.to_owned());
            Ok(answers[sent.len() - 1].to_owned())
        };
        scram(MessageDigest::sha256(), &login, NONCE, exchange).map(|()| sent)
    }

    #[test]
    fn the_proof_is_that_of_the_standard() {
        let sent = sent_to([CHALLENGE, VERDICT]).unwrap();
        assert_eq!(sent[0], format!("n,,n=user,r={NONCE}"));
        assert!(sent[1].ends_with("$k0,p=dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ="), "{sent:?}");
    }

    #[test]
    fn an_impostor_is_refused() {
        let (cheap, replayed) = (CHALLENGE.replace("i=4096", "i=1"), CHALLENGE.replace("rOpr", "xxxx"));
        for answers in [[CHALLENGE, "v=AAAA"], [CHALLENGE, ""], [&cheap, VERDICT], [&replayed, VERDICT]] {
            assert!(matches!(sent_to(answers), Err(RequestError::Fatal(FetchError::Login(_)))), "{answers:?}");
        }
    }
}
