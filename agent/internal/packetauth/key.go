package packetauth

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"slices"
	"strings"
)

// MaxKeys bounds the MACs that one packet can make a router compute.
const MaxKeys = 8

const minKeyLength, maxKeyLength = 32, 250

// A Key is a secret for HMAC-SHA256. It prints as its id.
type Key struct {
	line   string
	secret string
}

// ParseKey reads the text of a key file. The line itself is the secret, as BIRD's
// password is, unless it begins with "hex:". No error quotes any of the text.
func ParseKey(text string) (Key, error) {
	line := strings.TrimSpace(text)
	if strings.Contains(line, "\n") || len(line) < minKeyLength || len(line) > maxKeyLength {
		return Key{}, fmt.Errorf("a mesh key is one line of %d to %d characters", minKeyLength, maxKeyLength)
	}
	digits, isHex := strings.CutPrefix(strings.ToLower(line), "hex:")
	if !isHex {
		return Key{line, line}, nil
	}
	secret, err := hex.DecodeString(strings.TrimSpace(digits))
	if err != nil {
		return Key{}, errors.New("after hex:, a mesh key has only pairs of hexadecimal digits")
	}
	return Key{line, string(secret)}, nil
}

// Reveal returns what ParseKey reads. It is only for storing the key.
func (k Key) Reveal() string { return k.line }

func (k Key) newMAC() hash.Hash { return hmac.New(sha256.New, []byte(k.secret)) }

// String returns an id by which operators can tell whether two routers have the same key.
func (k Key) String() string {
	mac := k.newMAC()
	mac.Write([]byte("meshflow key id"))
	return hex.EncodeToString(mac.Sum(nil)[:6])
}

// A Replacement is the keys that a controller has handed over, and the ids of the configured keys that they stand in for.
// So a key that the operator configures later is in force as it is.
type Replacement struct {
	Replaces []string
	Keys     []Key
}

// Apply returns the keys in force, given those that are configured.
func (r Replacement) Apply(configured []Key) (keys []Key) {
	for _, key := range configured {
		inForce := []Key{key}
		if slices.Contains(r.Replaces, key.String()) {
			inForce = r.Keys
		}
		for _, k := range inForce {
			if !slices.Contains(keys, k) {
				keys = append(keys, k)
			}
		}
	}
	return keys
}
