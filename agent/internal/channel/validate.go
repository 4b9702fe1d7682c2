package channel

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"slices"

	"meshflow/agent/internal/config"
	"meshflow/ctrlclient"
	"meshflow/internal/textfile"
)

// ValidateListeners tries the listeners out. The ports of held are about to be given up.
func ValidateListeners(targets, held []ctrlclient.Target) error {
	standIns := map[uint16]int{} // a free port for each held one, on which the addresses must work as well
	for _, target := range targets {
		port := int(target.Port)
		if slices.ContainsFunc(held, func(h ctrlclient.Target) bool { return h.Port == target.Port }) {
			port = standIns[target.Port]
		}
		listener, err := net.Listen("tcp", net.JoinHostPort(target.Host, fmt.Sprint(port)))
		if failure, ok := errors.AsType[*net.OpError](err); ok {
			err = failure.Err // without the port, which may be a stand-in
		}
		if err != nil {
			return fmt.Errorf("cannot listen on %v: %w", target, err)
		}
		defer listener.Close() // not before the others, with which it may clash
		if target.Port != 0 {
			standIns[target.Port] = listener.Addr().(*net.TCPAddr).Port
		}
	}
	return nil
}

// A Digest changes with the TLS files, which are renewed under their old names.
type Digest [3][sha256.Size]byte

// DigestCredentials returns the zero value if the settings need no TLS.
func DigestCredentials(c *config.Config) (digest Digest) {
	if !c.NeedsTLS() {
		return digest
	}
	for i, path := range []string{c.TLS.Certificate, c.TLS.Key, c.TLS.CA} {
		text, _ := textfile.Read(path, 1<<20) // Open reports a file that is needed and missing
		digest[i] = sha256.Sum256(text)
	}
	return digest
}
