"""The home's own certificate authority, which a phone trusts once, and the certificate that the page is served with.

The authority can vouch only for `.local` names, private addresses and the name in `phone.url`. So whoever took its key
could not pass for any other site on that phone.
"""

import datetime
import ipaddress
import socket
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

import psutil
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from craniux.errors import CraniuxError
from craniux.places import write_private
from craniux.system import system

from .settings import Home

_NETWORKS = ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "169.254.0.0/16", "127.0.0.0/8", "100.64.0.0/10")
_NETWORKS_6 = ("fc00::/7", "::1/128")
# Fixed, since a computer without a clock of its own may make the authority on a wrong day.
_AUTHORITY_TERM = (
    datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC),
    datetime.datetime(2060, 1, 1, tzinfo=datetime.UTC),
)
# iOS refuses one that is good for more than 825 days.
_DAYS_BEFORE, _DAYS_AFTER = 30, 360
_PEM = serialization.Encoding.PEM


def _general_name(host: str) -> x509.GeneralName:
    with suppress(ValueError):
        return x509.IPAddress(ipaddress.ip_address(host))
    return x509.DNSName(host.encode("idna").decode().lower())


def _is_permitted(name: x509.GeneralName, permitted: list[x509.GeneralName]) -> bool:
    if isinstance(name, x509.DNSName):
        return any(f".{name.value}".endswith(f".{each.value}") for each in permitted if isinstance(each, x509.DNSName))
    return any(name.value in each.value for each in permitted if isinstance(each, x509.IPAddress))  # type: ignore[operator]


def _builder(name: str, key: ec.EllipticCurvePrivateKey, is_authority: bool) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(True, False, False, False, False, is_authority, is_authority, False, False)
    return (
        x509.CertificateBuilder()
        .subject_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)]))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _store(path: Path, key: ec.EllipticCurvePrivateKey, certificate: x509.Certificate) -> None:
    """Both in one file, so that a power cut cannot part them."""
    secret = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    write_private(path, (secret + certificate.public_bytes(_PEM)).decode())
    system.sync_folder(path.parent)


class Certificates:
    """`server_file` holds the server's key and certificate, once `renew` has been called."""

    def __init__(self, home: Home) -> None:
        self._home, folder = home, home.folder / "private"
        self.server_file, path = home.own_certificate, folder / "authority.pem"
        self._made_for: object = None
        try:
            system.make_private_folder(folder)
            if not path.exists():
                self._make_authority(path)
            key = serialization.load_pem_private_key(path.read_bytes(), None)
            assert isinstance(key, ec.EllipticCurvePrivateKey)
            self._key, self.authority = key, x509.load_pem_x509_certificate(path.read_bytes())
        except (OSError, ValueError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is damaged"
            raise CraniuxError(
                f"{path} cannot be used: {cause}. Without it a new one is made, for each phone to trust."
            ) from None

    @property
    def authority_text(self) -> str:
        return self.authority.public_bytes(_PEM).decode()

    @property
    def fingerprint(self) -> str:
        return self.authority.fingerprint(hashes.SHA256()).hex(" ").upper()

    def _given_hosts(self) -> list[str]:
        phone = self._home.phone
        return [
            each for each in (urlsplit(phone.url).hostname, phone.address) if each and each not in ("0.0.0.0", "::")
        ]

    def _make_authority(self, path: Path) -> None:
        key = ec.generate_private_key(ec.SECP256R1())
        permitted: list[x509.GeneralName] = [x509.DNSName("local"), x509.DNSName("localhost")]
        permitted += [x509.IPAddress(ipaddress.ip_network(each)) for each in (*_NETWORKS, *_NETWORKS_6)]
        # A lab's site that only hosts the page for Bluetooth is not this computer.
        for name in map(_general_name, self._given_hosts() if self._home.is_url_own else ()):
            if not _is_permitted(name, permitted):
                is_address = isinstance(name, x509.IPAddress)
                permitted.append(x509.IPAddress(ipaddress.ip_network(name.value)) if is_address else name)
        title = f"Craniux at home {x509.random_serial_number() % 10_000:04}"
        builder = _builder(title, key, True).add_extension(x509.NameConstraints(permitted, None), critical=True)
        builder = builder.issuer_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, title)]))
        _store(
            path,
            key,
            builder.not_valid_before(_AUTHORITY_TERM[0]).not_valid_after(_AUTHORITY_TERM[1]).sign(key, hashes.SHA256()),
        )

    def renew(self) -> None:
        """Make a new certificate if the computer's addresses have changed, or the month has."""
        found = (each for interface in psutil.net_if_addrs().values() for each in interface)
        hosts = {each.address.partition("%")[0] for each in found if each.family in (socket.AF_INET, socket.AF_INET6)}
        hosts |= {"localhost", f"{socket.gethostname().partition('.')[0]}.local", *self._given_hosts()}
        now = datetime.datetime.now(datetime.UTC)
        if (wanted := (hosts, now.year, now.month)) == self._made_for:
            return
        constraints = self.authority.extensions.get_extension_for_class(x509.NameConstraints).value
        # One name beyond the authority's reach would spoil all the others.
        names = [
            each
            for each in map(_general_name, sorted(hosts))
            if _is_permitted(each, constraints.permitted_subtrees or [])
        ]
        key = ec.generate_private_key(ec.SECP256R1())
        builder = (
            _builder("Craniux at home", key, False)
            .issuer_name(self.authority.subject)
            .not_valid_before(now - datetime.timedelta(_DAYS_BEFORE))
            .not_valid_after(now + datetime.timedelta(_DAYS_AFTER))
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()), critical=False)
        )
        _store(self.server_file, key, builder.sign(self._key, hashes.SHA256()))
        self._made_for = wanted
