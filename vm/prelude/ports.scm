;;; Ports. The numbers are the flags of core/port.h, and the keys of the current ports.

(define (input-port? x) (and (port? x) (%port-has? x 1)))
(define (output-port? x) (and (port? x) (%port-has? x 2)))
(define (textual-port? x) (and (port? x) (%port-has? x 4)))
(define (binary-port? x) (and (port? x) (%port-has? x 8)))

(define (%input x) (if (input-port? x) x (%wrong 'port "an input port" x)))
(define (%output x) (if (output-port? x) x (%wrong 'port "an output port" x)))

(define (input-port-open? port) (and (%port-has? port 1) (%port-has? port 16)))
(define (output-port-open? port) (and (%port-has? port 2) (%port-has? port 16)))
(define (close-input-port port) (close-port (%input port)))
(define (close-output-port port) (close-port (%output port)))

(define current-input-port (%parameter 0 %input (lambda () (%current-port 0))))
(define current-output-port (%parameter 1 %output (lambda () (%current-port 1))))
(define current-error-port (%parameter 2 %output (lambda () (%current-port 2))))

(define (call-with-port port receiver)
  (let ((result (receiver port)))
    (close-port port)
    result))

(define (call-with-input-file name receiver) (call-with-port (open-input-file name) receiver))
(define (call-with-output-file name receiver) (call-with-port (open-output-file name) receiver))

(define (with-input-from-file name thunk)
  (call-with-input-file name (lambda (port) (parameterize ((current-input-port port)) (thunk)))))

(define (with-output-to-file name thunk)
  (call-with-output-file name (lambda (port) (parameterize ((current-output-port port)) (thunk)))))

(define (read-bytevector! target . options)
  (let* ((port (%optional options (current-input-port)))
         (range (if (pair? options) (cdr options) '()))
         (bytes (read-bytevector (bytevector-length (apply bytevector-copy target range)) port)))
    (cond ((eof-object? bytes) bytes)
          (else (bytevector-copy! target (%optional range 0) bytes)
                (bytevector-length bytes)))))
