package rest

import (
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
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
		err := s.authorize(r)
		if err == nil {
			err = next(w, r)
		} else {
			w.Header().Set("WWW-Authenticate", `Bearer realm="meshflow"`)
		}
		if err != nil {
			s.replyError(w, r, err)
		}
	})
}

func (s *server) authorize(r *http.Request) error {
	const where = ": send the file `token` of the data directory as \"Authorization: Bearer TOKEN\""
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	token = strings.TrimSpace(token)
	offered := strings.EqualFold(scheme, "Bearer") && token != ""
	reads := r.Method == http.MethodGet || r.Method == http.MethodHead
	switch {
	case offered && subtle.ConstantTimeCompare([]byte(token), []byte(s.Token)) == 1, reads && isLocal(r):
		return nil
	case offered:
		return httpError{http.StatusUnauthorized, "the token is wrong"}
	case reads:
		return httpError{http.StatusUnauthorized, "access other than to localhost from this machine needs the token" + where}
	}
	return httpError{http.StatusUnauthorized, "a change needs the token" + where}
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
