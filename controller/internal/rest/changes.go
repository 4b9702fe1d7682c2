package rest

import (
	"io"
	"net/http"
	"strings"
	"time"

	"meshflow/controller/internal/api"
)

const maxRecordedBody = 1 << 10

// A bodyStart keeps the first bytes that are written to it.
type bodyStart []byte

func (b *bodyStart) Write(data []byte) (int, error) {
	*b = append(*b, data[:min(len(data), maxRecordedBody-len(*b))]...)
	return len(data), nil
}

// A statusWriter calls a function before the client learns the status.
type statusWriter struct {
	http.ResponseWriter
	before func(status int)
}

func (w statusWriter) WriteHeader(status int) {
	w.before(status)
	w.ResponseWriter.WriteHeader(status)
}

// recording runs a handler that changes something, and records that under the name of the token.
// A handler that returns an error has changed nothing, unless the store has left a change unconfirmed.
func (s *server) recording(w http.ResponseWriter, r *http.Request, token string, next handler) error {
	var body bodyStart
	if r.URL.Path != meshKeyPath {
		r.Body = struct {
			io.Reader
			io.Closer
		}{io.TeeReader(r.Body, &body), r.Body}
	}
	record := func(status int) {
		change := api.Change{
			At: time.Now(), Token: token, From: r.RemoteAddr, Method: r.Method, Resource: strings.TrimPrefix(r.URL.Path, "/api/v1/"),
			Status: status, Body: strings.TrimSpace(string(body)),
		}
		s.Log.Info("changed", "token", token, "method", change.Method, "resource", change.Resource, "status", status)
		if err := s.Changes.Append(change); err != nil {
			s.Log.Error("cannot record a change", "error", err)
		}
	}
	err := next(statusWriter{w, record}, r)
	if err != nil && statusOf(err) >= http.StatusInternalServerError {
		record(statusOf(err))
	}
	return err
}

func (s *server) changes(*http.Request) (any, error) {
	all, err := s.Changes.Read()
	return object{"changes": list(all)}, err
}
