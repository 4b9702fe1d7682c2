package status

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"time"
)

const (
	maxRequestLine = 1024
	maxHeaders     = 64 << 10
	// A bare path needs no line end: it is complete after this much silence.
	barePathTimeout = 100 * time.Millisecond
)

// An httpError is the status line of a failed request.
type httpError string

func (r httpError) Error() string { return string(r) }

const (
	forbidden   httpError = "403 Forbidden"
	notFound    httpError = "404 Not Found"
	tooSlow     httpError = "408 Request Timeout"
	tooLong     httpError = "413 Request Entity Too Large"
	onlyGET     httpError = "501 Not Implemented"
	unavailable httpError = "503 Service Unavailable"
)

func statusOf(err error) string {
	if err == nil {
		return "200 OK"
	}
	known, _ := errors.AsType[httpError](err)
	return string(cmp.Or(known, unavailable))
}

// A request is an HTTP GET, or a path on a line by itself, which is answered without headers.
type request struct {
	path              []string // none for everything
	http, headersOnly bool
	ipv6              bool
}

func readRequest(conn net.Conn) (request, error) {
	_ = conn.SetReadDeadline(time.Now().Add(requestTimeout)) // Read fails too if this does
	buf := make([]byte, maxRequestLine)
	for size := 0; size < len(buf); {
		n, err := conn.Read(buf[size:])
		size += n
		if end := bytes.IndexAny(buf[:size], "\r\n"); end >= 0 {
			return parseRequest(string(buf[:end]))
		}
		bare := buf[0] == '/'
		switch {
		case errors.Is(err, io.EOF), bare && errors.Is(err, os.ErrDeadlineExceeded):
			return parseRequest(string(buf[:size]))
		case err != nil:
			return request{http: true}, tooSlow
		case bare:
			_ = conn.SetReadDeadline(time.Now().Add(barePathTimeout))
		}
	}
	return request{http: buf[0] != '/'}, tooLong
}

func parseRequest(line string) (r request, err error) {
	path := strings.TrimSpace(line)
	if words := strings.Fields(line); len(words) == 3 && strings.HasPrefix(strings.ToUpper(words[2]), "HTTP/") {
		path = words[1]
		r.http = true
		r.headersOnly = strings.EqualFold(words[0], "HEAD")
		if !strings.EqualFold(words[0], "GET") && !r.headersOnly {
			return r, onlyGET
		}
	}
	path, _, _ = strings.Cut(path, "?")
	r.path = strings.FieldsFunc(path, func(c rune) bool { return c == '/' })
	if len(r.path) > 0 && (r.path[0] == "http" || r.path[0] == "plain") { // olsrd's way to ask for headers, or none
		r.http = r.path[0] == "http"
		r.path = r.path[1:]
	}
	return r, nil
}

// tables returns the tables that a path such as /mid/hna asks for, in olsrd's order.
func (r request) tables(nameOf func(table) string) (asked []table, err error) {
	path := r.path
	if len(path) == 0 {
		path = []string{"all"}
	}
	selects := func(word string, t table) bool {
		name := nameOf(t)
		return name != "" && (word == name || word == "all" || slices.Contains(t.groups, word))
	}
	for _, word := range path {
		if !slices.ContainsFunc(tables[:], func(t table) bool { return selects(word, t) }) {
			return nil, notFound
		}
	}
	for _, t := range tables {
		if slices.ContainsFunc(path, func(word string) bool { return selects(word, t) }) {
			asked = append(asked, t)
		}
	}
	return asked, nil
}
