module.exports = {
  core: require('postwire'),
  bounces: require('postwire/bounces'),
  eml: require('postwire/eml'),
  newsletter: require('postwire/newsletter'),
  nodemailer: require('postwire/nodemailer'),
  queue: require('postwire/queue'),
  smtp: require('postwire/smtp'),
  testing: require('postwire/testing'),
  verify: require('postwire/verify'),
};
