use std::sync::LazyLock;

use openssl::asn1::Asn1Time;
use openssl::bn::BigNum;
use openssl::ec::{EcGroup, EcKey};
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{PKey, Private};
use openssl::x509::extension::{BasicConstraints, SubjectAlternativeName};
use openssl::x509::{X509, X509NameBuilder};

/// The one that the tests' HTTP client trusts.
pub static AUTHORITY: LazyLock<Identity> = LazyLock::new(Identity::authority);

pub struct Identity {
    certificate: X509,
    key: PKey<Private>,
}

impl Identity {
    pub fn authority() -> Self {
        Self::signed_by(None)
    }

    /// For 127.0.0.1, and not for `localhost`.
    pub fn issue(&self) -> Self {
        Self::signed_by(Some(self))
    }

    pub fn certificate(&self) -> String {
        String::from_utf8(self.certificate.to_pem().unwrap()).unwrap()
    }

    pub fn key(&self) -> String {
        String::from_utf8(self.key.private_key_to_pem_pkcs8().unwrap()).unwrap()
    }

    fn signed_by(issuer: Option<&Self>) -> Self {
        let curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap();
        let key = PKey::from_ec_key(EcKey::generate(&curve).unwrap()).unwrap();
        let (mut name, serial) = (X509NameBuilder::new().unwrap(), rand::random::<u32>());
        name.append_entry_by_nid(Nid::COMMONNAME, &format!("test {serial}")).unwrap();
        let (name, mut draft) = (name.build(), X509::builder().unwrap());
        draft.set_version(2).unwrap();
        draft.set_serial_number(&BigNum::from_u32(serial).unwrap().to_asn1_integer().unwrap()).unwrap();
        draft.set_subject_name(&name).unwrap();
        draft.set_issuer_name(issuer.map_or(&name, |issuer| issuer.certificate.subject_name())).unwrap();
        draft.set_not_before(&Asn1Time::days_from_now(0).unwrap()).unwrap();
        draft.set_not_after(&Asn1Time::days_from_now(1).unwrap()).unwrap();
        draft.set_pubkey(&key).unwrap();
        let extension = match issuer {
            None => BasicConstraints::new().critical().ca().build(),
            Some(_) => SubjectAlternativeName::new().ip("127.0.0.1").build(&draft.x509v3_context(None, None)),
        };
        draft.append_extension(extension.unwrap()).unwrap();
        draft.sign(issuer.map_or(&key, |issuer| &issuer.key), MessageDigest::sha256()).unwrap();
        Self { certificate: draft.build(), key }
    }
}
