package rest

import (
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"meshflow/controller/internal/settings"
)

// The page loads only its own files, and no text can become markup or script in it.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// withSecurityHeaders limits what a browser may do with the answers.
func withSecurityHeaders(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
		w.Header().Set("Referrer-Policy", "no-referrer")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		next.ServeHTTP(w, r)
	})
}

// authorized runs a handler if the request is authorised, and turns its error into an answer.
func (s *server) authorized(next handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		token, err := s.authorize(r)
		switch {
		case err != nil:
			w.Header().Set("WWW-Authenticate", `Bearer realm="meshflow"`)
		case isRead(r):
			err = next(w, r)
		default:
			err = s.recording(w, r, token, next)
		}
		if err != nil {
			s.replyError(w, r, err)
		}
	})
}

func isRead(r *http.Request) bool { return r.Method == http.MethodGet || r.Method == http.MethodHead }

// authorize returns the name of the request's token, which is empty for a read that needs none.
func (s *server) authorize(r *http.Request) (name string, _ error) {
	const where = ": send the file `token` of the data directory as \"Authorization: Bearer TOKEN\""
	scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	secret = strings.TrimSpace(secret)
	offered := strings.EqualFold(scheme, "Bearer") && secret != ""
	switch {
	case isRead(r) && isLocal(r):
		return "", nil
	case !offered && isRead(r):
		return "", httpError{http.StatusUnauthorized, "access other than to localhost from this machine needs the token" + where}
	case !offered:
		return "", httpError{http.StatusUnauthorized, "a change needs the token" + where}
	}
	token, found := s.findToken(secret)
	switch {
	case !found:
		return "", httpError{http.StatusUnauthorized, "the token is wrong"}
	case token.ReadOnly && !isRead(r):
		return "", httpError{http.StatusForbidden, "the token " + token.ID + " is read-only"}
	}
	if !isConfidential(r) {
		s.clearTextWarnings.Do(func() {
			s.Log.Warn("a token has crossed the network in the clear: use --https", "token", token.ID, "from", r.RemoteAddr)
		})
	}
	return token.ID, nil
}

func (s *server) findToken(secret string) (_ settings.Token, found bool) {
	if subtle.ConstantTimeCompare([]byte(secret), []byte(s.Token)) == 1 {
		return settings.Token{ID: settings.DefaultToken}, true
	}
	for _, t := range stored[settings.Token](s, settings.KindTokens) {
		if subtle.ConstantTimeCompare(digest(secret), t.SHA256) == 1 {
			return t, true
		}
	}
	return settings.Token{}, false
}

// isLocal reports whether a request was made on this machine, and meant for it. A foreign
// site whose name has been rebound to loopback shows in Host, and a proxy in its headers.
func isLocal(r *http.Request) bool {
	peer, _ := netip.ParseAddrPort(r.RemoteAddr)
	name := (&url.URL{Host: r.Host}).Hostname()
	host, _ := netip.ParseAddr(name)
	hasHeader := func(header string) bool { return r.Header[header] != nil }
	proxied := slices.ContainsFunc([]string{"Forwarded", "X-Forwarded-For", "X-Real-Ip", "Via"}, hasHeader)
	return peer.Addr().IsLoopback() && !proxied && (host.IsLoopback() || host.IsUnspecified() || strings.EqualFold(name, "localhost"))
}
