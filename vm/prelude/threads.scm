;;; SRFI 18, on the atomic words of library/threads.c.
;;;
;;; NO POLL. A thread can be terminated where it calls a Scheme procedure, turns a loop or waits. Primitives and
;;; the procedures of records are no such calls. Steps that must not be parted use only those, and macros.

(define %everyone 2147483647)

(define-syntax %expect
  (syntax-rules ()
    ((_ who kind? expected x) (unless (kind? x) (%wrong who expected x)))))

(define-record-type join-timeout-exception (%join-timeout) join-timeout-exception?)
(define-record-type abandoned-mutex-exception (%abandoned-mutex) abandoned-mutex-exception?)
(define-record-type terminated-thread-exception (%terminated-thread) terminated-thread-exception?)
(define-record-type uncaught-exception (%uncaught-exception reason) uncaught-exception?
  (reason uncaught-exception-reason))

;;; Time

(define-record-type time (seconds->time seconds) time? (seconds time->seconds))

(define (current-time) (seconds->time (current-second)))

(define (%deadline timeout)
  (cond ((not timeout) #f)
        ((time? timeout) (time->seconds timeout))
        ((number? timeout) (+ (current-second) timeout))
        (else (%wrong 'timeout "a time, a number or #f" timeout))))

;;; Threads

(define-record-type thread (%make-thread thunk name dynamic started stop ended) thread?
  (thunk %thunk %set-thunk!)
  (name thread-name)
  (dynamic %thread-dynamic)             ; #f in the first thread
  (started %started) (stop %stop) (ended %ended)
  (specific thread-specific thread-specific-set!)
  (result %result %set-result!)
  (failure %failure %set-failure!))

(define (make-thread thunk . name)
  (unless (procedure? thunk) (%wrong 'make-thread "a procedure" thunk))
  (%make-thread thunk (%optional name #f) (cons (cons 'handlers '()) (%dynamic))
                (%make-word) (%make-word) (%make-word)))

(define (current-thread)
  (unless (%thread)
    (%thread (%make-thread #f 'primordial #f (%make-word) (%make-word) (%make-word)))
    (%word-take! (%started (%thread)))
    (%set-register! 5 (%stop (%thread))))
  (%thread))

(define (%first-thread?) (not (and (%thread) (%thread-dynamic (%thread)))))

(define-syntax %finish!
  (syntax-rules ()
    ((_ thread result failure)
     (begin (%set-result! thread result)
            (%set-failure! thread failure)
            (%word-swap! (%ended thread) 1)
            (%wake (%ended thread) %everyone)))))

;; A thread that the system refuses ends with that error, or a join would wait for ever.
(define (thread-start! thread)
  (define (run)                         ; NO POLL before the register is set.
    (%thread thread)
    (%dynamic (%thread-dynamic thread))
    (let ((thunk (%thunk thread)))
      (%set-thunk! thread #f)
      (%end-thread (thunk) #f)))
  (define (give-up condition)
    (%finish! thread #f (%uncaught-exception condition))
    (raise condition))
  (define (start)                       ; NO POLL
    (and (%word-take! (%started thread)) (%spawn run (%stop thread))))
  (%expect 'thread-start! thread? "a thread" thread)
  (unless (with-exception-handler give-up start) (error "thread-start!: the thread has been started already:" thread))
  thread)

(define (%end-thread result failure)
  (%set-register! 5 #f)                 ; It is too late to be terminated.
  (when (%first-thread?) (emergency-exit))
  (do ((claims (%claims) (cdr claims))) ((null? claims))
    (let ((mutex (%claimed (car claims))))
      (when (and mutex (eq? (%owner mutex) (%thread))) (%release! mutex 'abandoned))))
  (%finish! (%thread) result failure)
  (%return-to #f #f))

(define (%on-terminate) (%end-thread #f (%terminated-thread)))

(define (%await thread deadline)
  (or (= (%word (%ended thread)) 1)
      (and (%wait (%ended thread) 0 deadline) (%await thread deadline))))

(define (thread-terminate! thread)
  (%expect 'thread-terminate! thread? "a thread" thread)
  (let ((failure (%terminated-thread)))
    (cond ((eq? thread (current-thread)) (%on-terminate))
          ((%word-take! (%started thread)) (%finish! thread #f failure)) ; NO POLL
          (else (%word-swap! (%stop thread) 1) (%alert) (%await thread #f)))))

(define (thread-join! thread . options)
  (%expect 'thread-join! thread? "a thread" thread)
  (cond ((%await thread (%deadline (%optional options #f)))
         (if (%failure thread) (raise-continuable (%failure thread)) (%result thread)))
        ((pair? (cdr options)) (cadr options))
        (else (raise-continuable (%join-timeout)))))

(define (thread-sleep! timeout)
  (let ((word (%make-word)) (deadline (%deadline (or timeout (%wrong 'thread-sleep! "a timeout" timeout)))))
    (do () ((not (%wait word 0 deadline))))))

;;; Mutexes. The word is 0 when free, 1 when locked, and 2 when a thread may be waiting too.

(define-record-type mutex (%make-mutex name word owner) mutex?
  (name mutex-name)
  (word %lock-word)
  (owner %owner %set-owner!)            ; What mutex-state gives.
  (claim %mutex-claim %set-mutex-claim!) ; The last that held it, or #f.
  (specific mutex-specific mutex-specific-set!))

;; A thread has a list of claims, one for each mutex that it has locked and owns, so that it can abandon them.
;; Any thread may unlock a mutex, and empties its claim. Only the list's own thread fills or drops a claim.
(define-record-type claim (%claim room) #f
  (mutex %claimed %set-claimed!)
  (room %room))                         ; How many more may be added before the empty ones are dropped.

(define (%add-claim! claims room)
  (let ((claim (%claim room)))
    (%claims (cons claim claims))
    claim))

(define (%empty-claim)
  (let ((claims (%claims)))
    (cond ((null? claims) (%add-claim! claims 8))
          ((not (%claimed (car claims))) (car claims))
          ((> (%room (car claims)) 0) (%add-claim! claims (- (%room (car claims)) 1)))
          (else (do ((rest claims (cdr rest)) (full '() (if (%claimed (car rest)) (cons (car rest) full) full)))
                    ((null? rest) (%add-claim! full (+ (length full) 8))))))))

(define (make-mutex . name) (%make-mutex (%optional name #f) (%make-word) 'not-abandoned))
(define (mutex-state mutex) (%expect 'mutex-state mutex? "a mutex" mutex) (%owner mutex))

(define (%contend word deadline)
  (or (= (%word-swap! word 2) 0)
      (and (%wait word 2 deadline) (%contend word deadline))))

(define-syntax %release!
  (syntax-rules ()
    ((_ mutex state)
     (let ((claim (%mutex-claim mutex)))
       (when (and claim (eq? (%claimed claim) mutex)) (%set-claimed! claim #f))
       (%set-owner! mutex state)
       (when (= (%word-swap! (%lock-word mutex) 0) 2) (%wake (%lock-word mutex) 1))))))

(define (mutex-lock! mutex . options)
  (%expect 'mutex-lock! mutex? "a mutex" mutex)
  (let* ((owner (if (and (pair? options) (pair? (cdr options))) (cadr options) (current-thread)))
         (claim (and owner (eq? owner (%thread)) (%empty-claim))))
    (unless (or claim (not owner)) (%expect 'mutex-lock! thread? "a thread or #f" owner))
    (and (or (%word-take! (%lock-word mutex)) (%contend (%lock-word mutex) (%deadline (%optional options #f))))
         (let ((previous (%owner mutex))) ; NO POLL until the owner is recorded.
           (cond (claim (%set-claimed! claim mutex)
                        (unless (eq? (%mutex-claim mutex) claim) (%set-mutex-claim! mutex claim))
                        (%set-owner! mutex owner))
                 ((not owner) (%set-owner! mutex 'not-owned))
                 ((= (%word (%ended owner)) 1) (%release! mutex 'abandoned))
                 (else (%set-owner! mutex owner)))
           (or (not (eq? previous 'abandoned)) (raise-continuable (%abandoned-mutex)))))))

(define (mutex-unlock! mutex . options)
  (%expect 'mutex-unlock! mutex? "a mutex" mutex)
  (when (pair? options) (%expect 'mutex-unlock! condition-variable? "a condition variable" (car options)))
  (let* ((word (and (pair? options) (%signals (car options)))) (signals (and word (%word word))))
    (%release! mutex 'not-abandoned)
    (or (not word) (%wait word signals (%deadline (%optional (cdr options) #f))))))

;;; Condition variables. The word counts signals, so a waiter cannot miss one that follows its unlock.

(define-record-type condition-variable (%make-condition-variable name signals) condition-variable?
  (name condition-variable-name)
  (signals %signals)
  (specific condition-variable-specific condition-variable-specific-set!))

(define (make-condition-variable . name) (%make-condition-variable (%optional name #f) (%make-word)))

(define (%signal! who variable threads)
  (%expect who condition-variable? "a condition variable" variable)
  (%word-add! (%signals variable) 1)
  (%wake (%signals variable) threads))

(define (condition-variable-signal! variable) (%signal! 'condition-variable-signal! variable 1))
(define (condition-variable-broadcast! variable) (%signal! 'condition-variable-broadcast! variable %everyone))
