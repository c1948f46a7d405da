package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"strings"
	"unicode/utf8"
)

func (f *fleetFlags) password() (string, error) {
	if f.PasswordFile == "" {
		return os.Getenv(passwordVariable), nil
	}
	text, err := readText(f.PasswordFile)
	if err != nil {
		return "", fmt.Errorf("reading the password: %w", err)
	}
	switch text = strings.TrimSpace(text); {
	case text == "":
		return "", fmt.Errorf("the password file %s is empty", f.PasswordFile)
	case strings.Contains(text, "\n"):
		return "", fmt.Errorf("the password file %s has more than one line: it should hold only the password", f.PasswordFile)
	}
	return text, nil
}

// reviewPassword warns of a password that may be right, but probably is not.
func reviewPassword(con *console, username, password string) {
	if strings.HasPrefix(password, username+":") {
		con.warn("warning: the password begins with the user's name, as a line of memcached's -Y file does: give only the part after the colon")
	} else if !utf8.ValidString(password) {
		con.warn("warning: the password is not UTF-8, and is sent as it is")
	}
}

// tlsConfig returns nil if TLS was not asked for.
func (f *fleetFlags) tlsConfig() (*tls.Config, error) {
	if !f.TLS && f.TLSCA+f.TLSCert+f.TLSKey+f.TLSServerName == "" {
		return nil, nil
	}
	config := &tls.Config{ServerName: f.TLSServerName}
	if f.TLSCA != "" {
		pem, err := readText(f.TLSCA)
		if err != nil {
			return nil, fmt.Errorf("--tls-ca: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM([]byte(pem)) {
			return nil, fmt.Errorf("--tls-ca: %s holds no PEM certificate", f.TLSCA)
		}
	}
	if (f.TLSCert == "") != (f.TLSKey == "") {
		return nil, errors.New("--tls-cert and --tls-key go together")
	}
	if f.TLSCert != "" {
		pair, err := readKeyPair(f.TLSCert, f.TLSKey)
		if err != nil {
			return nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}

func readKeyPair(certFile, keyFile string) (tls.Certificate, error) {
	cert, err := readText(certFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := readText(keyFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair([]byte(cert), []byte(key))
}
