// Package web holds the controller's page: plain JavaScript that needs no build step and no other server.
package web

import (
	"embed"
	"io/fs"
	"net/http"
)

//go:embed page
var files embed.FS

// Handler serves the page's files.
func Handler() http.Handler {
	page, _ := fs.Sub(files, "page") // the name is valid
	server := http.FileServerFS(page)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			w.Header().Set("Allow", "GET, HEAD")
			http.Error(w, "the API is under /api/v1", http.StatusMethodNotAllowed)
			return
		}
		w.Header().Set("Cache-Control", "no-cache") // after an upgrade, old and new modules must not mix
		server.ServeHTTP(w, r)
	})
}
