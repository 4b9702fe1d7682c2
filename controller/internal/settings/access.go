package settings

import (
	"errors"

	"meshflow/controller/internal/routing"
)

const maxTokens = 64

// DefaultToken names the token in the data directory.
const DefaultToken = "default"

// A Token gives access to the API. Only its digest is stored.
type Token struct {
	ID       string `json:"id"`
	SHA256   []byte `json:"sha256"`
	ReadOnly bool   `json:"read_only"`
}

// Key implements Setting.
func (t Token) Key() string          { return KindTokens + "/" + t.ID }
func (t Token) putInto(set *Set)     { set.Tokens[t.ID] = t }
func (t Token) admit(set *Set) error { return checkLimit(set.Tokens, t.ID, maxTokens, "tokens") }

func (t Token) normalize() (Setting, error) {
	if t.ID == "" || lower(t.ID) == DefaultToken {
		return nil, errors.New("a token needs an id that says who uses it, and " + DefaultToken + " is the one in the data directory")
	}
	return t, normalizeID(&t.ID)
}

// A Revocation shuts out every certificate with a name.
type Revocation struct {
	ID string `json:"id"`
}

// Key implements Setting.
func (r Revocation) Key() string      { return KindRevocations + "/" + r.ID }
func (r Revocation) putInto(set *Set) { set.Revocations[r.ID] = r }

func (r Revocation) normalize() (Setting, error) { return r, normalizeID(&r.ID) }

func (r Revocation) admit(set *Set) error {
	return checkLimit(set.Revocations, r.ID, routing.MaxNodes, "revocations")
}

// A Renewal carries new keys to the controllers of a cluster. Each can open only its own copy, so a revoked one learns nothing.
type Renewal struct {
	Pin    string            `json:"pin"`    // of the new controller.pem
	Sealed map[string][]byte `json:"sealed"` // by controller
}

// Key implements Setting.
func (Renewal) Key() string                   { return KindRenewal }
func (r Renewal) putInto(set *Set)            { set.Renewal = r }
func (r Renewal) normalize() (Setting, error) { return r, nil }
func (Renewal) admit(*Set) error              { return nil }

// A MeshKey notes the last one that was handed out, so that it is not handed out again after a further revocation.
type MeshKey struct {
	SHA256  []byte   `json:"sha256"`
	Revoked []string `json:"revoked"` // the names that never got it
}

// Key implements Setting.
func (MeshKey) Key() string                   { return KindMeshKey }
func (MeshKey) putInto(*Set)                  {}
func (k MeshKey) normalize() (Setting, error) { return k, nil }
func (MeshKey) admit(*Set) error              { return nil }
