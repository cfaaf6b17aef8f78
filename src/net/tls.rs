//! TLS sessions: whom to trust, our own certificate, and the name that a server's must have.

use std::io;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use openssl::error::ErrorStack;
use openssl::ssl::{
    HandshakeError, Ssl, SslContext, SslContextBuilder, SslFiletype, SslMethod, SslStream, SslVerifyMode,
    SslVersion,
};
use openssl::x509::X509VerifyResult;

use super::transport::{Socket, describe};
use super::{NameCheck, TlsOptions};
use crate::error::{Cause, Code, OrAdvise, Problem, Result};

pub struct Tls {
    context: SslContext,
    options: TlsOptions,
}

impl Tls {
    pub fn new(options: &TlsOptions) -> Result<Self> {
        let mut builder = SslContext::builder(SslMethod::tls_client())
            .and_then(|mut builder| builder.set_min_proto_version(Some(SslVersion::TLS1_2)).map(|()| builder))
            .map_err(|error| {
                Problem::new(
                    Code::Tls,
                    format!("TLS cannot start: {}", reason(&error)),
                    "Check OpenSSL's configuration.",
                )
            })?;
        builder.set_verify(if options.insecure { SslVerifyMode::NONE } else { SslVerifyMode::PEER });
        trust(&mut builder, options)?;
        if let Some(certificate) = &options.certificate {
            load("--cert", certificate, |path| builder.set_certificate_chain_file(path))?;
            let key = options.key.as_ref().unwrap_or(certificate);
            load("--key", key, |path| {
                builder
                    .set_private_key_file(path, SslFiletype::PEM)
                    .and_then(|()| builder.check_private_key())
            })?;
        }
        let bad_list = |flag: &str| {
            Problem::new(
                Code::Usage,
                format!("{flag} names nothing that OpenSSL supports."),
                "See 'openssl ciphers'.",
            )
        };
        if let Some(ciphers) = &options.ciphers {
            builder.set_cipher_list(ciphers).map_err(|_| bad_list("--tls-ciphers"))?;
        }
        if let Some(suites) = &options.ciphersuites {
            builder.set_ciphersuites(suites).map_err(|_| bad_list("--tls-ciphersuites"))?;
        }
        Ok(Self { context: builder.build(), options: options.clone() })
    }

    pub fn start(&self, socket: Socket, host: &str) -> Result<SslStream<Socket>, Cause> {
        let session = self.session(host).map_err(|error| Cause::Tls(reason(&error)))?;
        session.connect(socket).map_err(|error| match error {
            HandshakeError::SetupFailure(error) => Cause::Tls(reason(&error)),
            HandshakeError::Failure(stream) | HandshakeError::WouldBlock(stream) => {
                let verdict = stream.ssl().verify_result();
                match stream.error().ssl_error().map(reason) {
                    Some(why) if verdict != X509VerifyResult::OK && !self.options.insecure => {
                        Cause::Tls(format!("{why} ({})", verdict.error_string()))
                    }
                    Some(why) if why.contains("wrong version") || why.contains("too long") => Cause::LacksTls,
                    Some(why) if !why.contains("unexpected eof") => Cause::Tls(why),
                    // A plain server takes our greeting for the start of a line, and waits for its end.
                    _ if stream
                        .error()
                        .io_error()
                        .is_some_and(|error| error.kind() == io::ErrorKind::TimedOut) =>
                    {
                        Cause::LacksTls
                    }
                    _ => Cause::Dropped("during the TLS handshake".to_owned()),
                }
            }
        })
    }

    fn session(&self, host: &str) -> Result<Ssl, ErrorStack> {
        let mut session = Ssl::new(&self.context)?;
        let TlsOptions { server_name, names, insecure, .. } = &self.options;
        let name = server_name.as_deref().unwrap_or(host);
        let (ip, goes_by_name) = (name.parse().ok(), *names != NameCheck::None);
        if server_name.is_some() || (goes_by_name && ip.is_none()) {
            session.set_hostname(name)?;
        }
        match ip {
            _ if *insecure || !goes_by_name => {}
            Some(ip) => session.param_mut().set_ip(ip)?,
            None => session.param_mut().set_host(name)?,
        }
        Ok(session)
    }
}

fn trust(builder: &mut SslContextBuilder, options: &TlsOptions) -> Result<()> {
    if let Some(file) = &options.ca_file {
        load("--cacert", file, |path| builder.set_ca_file(path))?;
    }
    if let Some(directory) = &options.ca_directory {
        load("--cacertdir", directory, |path| builder.load_verify_locations(None, Some(path)))?;
    }
    if options.ca_file.is_none() && options.ca_directory.is_none() && !options.insecure {
        // A vendored OpenSSL does not know where this system keeps its roots. One that fails to load
        // shows as a failed verification.
        let system = openssl_probe::probe();
        // The probe does not know where macOS keeps them.
        let bundle =
            system.cert_file.or_else(|| cfg!(target_os = "macos").then(|| "/etc/ssl/cert.pem".into()));
        let files = bundle.iter().map(|file| (Some(file.as_path()), None));
        // OpenSSL takes a list there, which the probe would take for one path.
        let listed = std::env::var_os("SSL_CERT_DIR").unwrap_or_default();
        let directories: Vec<_> = std::env::split_paths(&listed).chain(system.cert_dir.clone()).collect();
        let directories = directories.iter().filter(|directory| directory.is_dir());
        let directories = directories.map(|directory| (None, Some(directory.as_path())));
        for (file, directory) in files.chain(directories) {
            if file.or(directory).and_then(Path::to_str).is_some() {
                builder.load_verify_locations(file, directory).ok();
            }
        }
    }
    Ok(())
}

fn load(flag: &str, path: &Path, read: impl FnOnce(&Path) -> Result<(), ErrorStack>) -> Result<()> {
    let attempt = || {
        std::fs::File::open(path).map_err(|error| anyhow!(describe(&error)))?;
        // The openssl crate panics on such a path.
        ensure!(path.to_str().is_some(), "the path is not UTF-8");
        read(path).map_err(|error| anyhow!(reason(&error)))
    };
    attempt()
        .with_context(|| format!("Cannot use {flag} {}", path.display()))
        .or_advise("Certificates and keys must be readable PEM files, and --key must belong to --cert.")
}

fn reason(error: &ErrorStack) -> String {
    error.errors().iter().find_map(openssl::error::Error::reason).unwrap_or("unknown error").to_owned()
}

/// The TLS alert behind a read error, if any. Under TLS 1.3 a server rejects our certificate only after the
/// handshake, at the first read.
pub fn alert_in(error: &io::Error) -> Option<String> {
    let stack = error.get_ref()?.downcast_ref::<openssl::ssl::Error>()?.ssl_error()?;
    Some(reason(stack)).filter(|why| why.contains("alert"))
}
